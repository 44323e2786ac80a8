/**
 * Measures a page as it is drawn, and lists what would keep a person from reading it. It runs in
 * the page, so it uses nothing outside itself.
 */
export function layoutFlaws() {
  const LEAST_PX = 10;
  const flaws = [];
  const { scrollWidth, clientWidth } = document.documentElement;
  if (scrollWidth > clientWidth) flaws.push(`the page scrolls sideways: ${scrollWidth} px in ${clientWidth}`);
  scrollTo(0, 0);

  /** The part of a line that its ancestors show. What a panel can scroll to is not cut off. */
  function shownPart({ left, right, top, bottom }, element, name) {
    for (let parent = element; parent !== document.body; parent = parent.parentElement) {
      const { overflowX } = getComputedStyle(parent);
      if (overflowX === "visible") continue;
      const edge = parent.getBoundingClientRect();
      const beyond = Math.max(edge.left - left, right - edge.right, edge.top - top, bottom - edge.bottom);
      if (beyond > 1 && overflowX !== "auto") flaws.push(`${name} is cut off`);
      [left, right] = [Math.max(left, edge.left), Math.min(right, edge.right)];
      [top, bottom] = [Math.max(top, edge.top), Math.min(bottom, edge.bottom)];
    }
    if (left < 0) flaws.push(`${name} begins left of the page`);
    return { left, right, top, bottom, name };
  }

  const lines = [];
  const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    const { data, parentElement: element } = texts.currentNode;
    const range = new Range();
    range.selectNode(texts.currentNode);
    const boxes = [...range.getClientRects()];
    if (!data.trim() || boxes.length === 0 || !element.checkVisibility()) continue;
    const name = JSON.stringify(data.trim().slice(0, 40));
    const { a, b } = element.getScreenCTM?.() ?? new DOMMatrix();
    const size = parseFloat(getComputedStyle(element).fontSize) * Math.hypot(a, b);
    if (size < LEAST_PX) flaws.push(`${name} is ${size.toFixed(1)} px high`);
    lines.push(...boxes.map((box) => shownPart(box, element, name)));
  }

  // A line's box is a little larger than its letters, so boxes may touch.
  for (const [place, a] of lines.entries()) {
    for (const b of lines.slice(place + 1)) {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (across > 1 && down > 3) flaws.push(`${a.name} overprints ${b.name}`);
    }
  }
  return flaws;
}
