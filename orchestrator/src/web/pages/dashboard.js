// The orchestrator draws everything. This script fetches the parts, and turns clicks into steps.

const REFRESH_MS = 500;
const $ = (id) => document.getElementById(id);
const selected = new Set();
/** The markup that each element was last given. */
const shown = new Map();

async function call(path, options) {
  const response = await fetch(path, options);
  if (response.ok) return response;
  throw Object.assign(new Error(printable((await response.json()).error)), { status: response.status });
}

/** Text from the API is exact. This spells its control characters as the orchestrator's markup does. */
const printable = (text) =>
  text.replace(
    /(?!\n)[\p{Cc}\p{Bidi_Control}\u200b\u2028\u2029\u2060-\u2064\ufdd0-\ufdef\ufeff\ufff9-\ufffb\ufffe\uffff]/gu,
    (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** Leaves an unchanged part alone, so that it keeps its focus and its tooltip. */
function show(id, markup) {
  if (shown.get(id) === markup) return;
  shown.set(id, markup);
  // A graph that is wider than its panel stays where it was scrolled to.
  const scrolled = $(id).querySelector(".sideways")?.scrollLeft;
  $(id).innerHTML = markup;
  if (scrolled) $(id).querySelector(".sideways").scrollLeft = scrolled;
}

// The token

/** It comes in the fragment, which a browser sends to no server, and it stays in this tab. */
function takeToken(token = new URLSearchParams(location.hash.slice(1)).get("token")) {
  if (token !== null) sessionStorage.setItem("token", token.trim());
  history.replaceState(null, "", location.pathname);
  $("controls").disabled = !sessionStorage.getItem("token");
  $("unlock").hidden = !$("controls").disabled;
}

// The controls

function showSelection() {
  for (const node of document.querySelectorAll("[data-node]")) {
    node.setAttribute("role", "checkbox");
    node.setAttribute("tabindex", "0");
    node.setAttribute("aria-checked", selected.has(node.dataset.node));
  }
  const names = [...selected];
  $("selection").textContent =
    names.length > 8 ? `${names.length} selected` : names.join(" ") || "click nodes to select them";
}

function toggle(name) {
  if (!selected.delete(name)) selected.add(name);
  showSelection();
  showBehaviors();
}

/** Offers the behaviors of the selected role, and asks for the option that the chosen one needs. */
function showBehaviors() {
  const role = [...selected][0]?.startsWith("p") ? "proposer" : "validator";
  const options = [...$("behavior").options];
  for (const option of options) option.hidden = option.dataset.role !== role;
  if ($("behavior").selectedOptions[0].hidden) options.find((it) => !it.hidden).selected = true;
  const key = $("behavior").selectedOptions[0].dataset.needs;
  $("needed").hidden = !key;
  $("needed").name = key;
  $("needed").placeholder = { proposer: "proposer: p0", to: "to: v0 v1" }[key] ?? key;
}

function stepOf({ do: kind, jsonId }) {
  if (kind === "heal") return { do: kind, id: jsonId && JSON.parse(jsonId) };
  const node = [...selected];
  if (node.length === 0) throw new Error("Select nodes in the graph first.");
  if (kind === "partition") return { do: kind, groups: [[], node] };
  if (kind !== "byzantine") return { do: kind, node };
  const step = { do: kind, node, behavior: $("behavior").value };
  const { name, value } = $("needed");
  const words = value.split(/[\s,]+/).filter(Boolean);
  if (name && words.length > 0) step[name] = name === "to" ? words : words[0];
  return step;
}

function tell(text, verdict = "") {
  $("outcome").textContent = text;
  $("outcome").className = verdict;
}

async function perform(order) {
  try {
    const step = stepOf(order);
    const headers = { authorization: `Bearer ${sessionStorage.getItem("token")}` };
    tell(`${step.do}…`);
    const response = await call("/steps", { method: "POST", headers, body: JSON.stringify(step) });
    tell(`${step.do}: ${printable((await response.json()).result)}`);
    selected.clear();
    showSelection();
  } catch (error) {
    if (error.status === 401) takeToken("");
    tell(error.status === 401 ? "That is not this testnet's token." : error.message, "fail");
  }
}

// Heights and transactions

/** The last path asked for in each part, so that a slow answer cannot replace a later one. */
const asked = new Map();

async function inspect(id, what) {
  const path = `/view/${id}/${encodeURIComponent(what)}`;
  asked.set(id, path);
  try {
    const markup = await (await call(path)).text();
    if (asked.get(id) === path) show(id, markup);
  } catch (error) {
    if (asked.get(id) !== path) return;
    shown.delete(id);
    $(id).textContent = error.message;
  }
}

async function openHeight(height) {
  await inspect("height", height);
  $("height-number").value = $("height").querySelector("[data-shown]")?.dataset.shown ?? height;
}

function trace(hash) {
  $("tx-hash").value = hash;
  return inspect("tx", hash);
}

async function refresh() {
  const parts = await (await call(`/view/live?seconds=${$("window").value}`)).json();
  const focused = document.activeElement?.dataset.node;
  for (const [id, markup] of Object.entries(parts)) show(id, markup);
  showSelection();
  if (focused) $("graph").querySelector(`[data-node="${focused}"]`)?.focus({ preventScroll: true });
  // The page opens on an example of each, and follows a transaction until it is finalized.
  if (!shown.has("height") && !$("height-number").valueAsNumber) await openHeight("latest");
  const example = $("height").querySelector("[data-tx]");
  if (!asked.has("tx") && example) await trace(example.dataset.tx);
  if ($("tx").querySelector("li:last-child:not(.done)")) await inspect("tx", asked.get("tx").split("/").pop());
}

// A click needs its element to last from press to release, and the figures are replaced too often.
document.addEventListener("pointerdown", ({ target, button }) => {
  if (button !== 0) return;
  const { node, height, tx } = target.closest("[data-node], [data-height], [data-tx]")?.dataset ?? {};
  if (node) toggle(node);
  if (height) openHeight(height).then(() => $("height").scrollIntoView({ block: "nearest" }));
  if (tx) trace(tx).then(() => $("tx").scrollIntoView({ block: "nearest" }));
});
$("graph").addEventListener("keydown", (event) => {
  if (event.key !== " " || !event.target.dataset.node) return;
  event.preventDefault();
  toggle(event.target.dataset.node);
});
document.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.do) perform(dataset);
  if (dataset.move) openHeight(Math.max(1, Number($("height-number").value) + Number(dataset.move)));
});
document.addEventListener("submit", (event) => event.preventDefault());
$("unlock").addEventListener("submit", () => takeToken($("token").value));
$("pick-height").addEventListener("submit", () => openHeight($("height-number").value));
$("pick-tx").addEventListener("submit", () => trace($("tx-hash").value.trim()));
$("latest").addEventListener("click", () => openHeight("latest"));
$("behavior").addEventListener("change", showBehaviors);
addEventListener("hashchange", () => takeToken());

takeToken();
showBehaviors();
for (;;) {
  try {
    if (!document.hidden) await refresh();
    $("offline").hidden = true;
  } catch (error) {
    $("offline").textContent = `The orchestrator does not answer, so this is the last that it showed. (${error.message})`;
    $("offline").hidden = false;
  }
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
