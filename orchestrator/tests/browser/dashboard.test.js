// Drives the dashboard of a real testnet in headless Chromium, as a person would.
//
// AMP_TESTNET is the binary [default: the debug build], and CHROMIUM the browser [default: the
// `chromium` on PATH]. Every wait is for a condition.

import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { after, before, test } from "node:test";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { chromium } from "playwright-core";
import { layoutFlaws } from "./layout.js";

const binary = resolve(process.env.AMP_TESTNET ?? join(import.meta.dirname, "../../../target/debug/amp-testnet"));
const cwd = mkdtempSync(join(tmpdir(), "amp-browser-"));
/** Fails unless the command exits with 0. */
const run = (...words) => promisify(execFile)(binary, words, { cwd, maxBuffer: 1 << 26 });
const read = (file) => readFileSync(join(cwd, file), "utf8");
const MARKUP = `<img src=x onerror="document.title='run'"></svg></text>`;

let browser, url, token;

before(async () => {
  const { stderr } = await run("up", "--detach", "--n", "4");
  url = stderr.match(/dashboard: (\S+)/)[1];
  token = read(".amp-testnet/control.token");
  browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
  });
});

after(async () => {
  await browser?.close();
  await run("down");
  rmSync(cwd, { recursive: true });
});

/** Opens a page that may throw nothing, and ask for nothing from anywhere else. */
async function visit(address, use) {
  const page = await browser.newPage({ viewport: { width: 1400, height: 1300 } });
  const trouble = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => trouble.push(error.message));
  page.on("request", (it) => new URL(it.url()).origin === new URL(address).origin || trouble.push(it.url()));
  await page.goto(address);
  await use(page);
  await page.close();
  assert.deepEqual(trouble, []);
}

const tile = (page, label) => page.locator(`[data-tile="${label}"] b`);
const height = async (page) => Number((await tile(page, "Finalized height").innerText()).replaceAll(",", ""));
const appears = (locator) => locator.first().waitFor({ state: "attached" });

async function seeHeightsAdvance(page) {
  const from = await height(page);
  await page.waitForFunction(
    (from) => document.querySelector('[data-tile="Finalized height"] b').textContent.replaceAll(",", "") > from + 2,
    from,
  );
}

async function press(page, button, nodes = []) {
  for (const node of nodes) {
    // The graph is redrawn all the time, so this aims at a place, as a hand does.
    const shape = `[data-node="${node}"] > :is(circle, rect)`;
    // And it misses, as a hand does, if a banner moves the page just then.
    while ((await page.locator(`[data-node="${node}"][aria-checked="true"]`).count()) === 0) {
      const box = await page.evaluate((it) => document.querySelector(it).getBoundingClientRect().toJSON(), shape);
      await page.mouse.click(box.x + box.width / 2, box.y + box.height / 2);
    }
  }
  const answer = page.waitForResponse("**/steps");
  await page.getByRole("button", { name: button, exact: true }).click();
  const status = (await answer).status();
  await page.locator("#outcome", { hasNotText: "…" }).waitFor();
  return status;
}

test("a partition stalls the chain, a heal revives it, and the saved script replays", async () => {
  await visit(`${url}#token=${token}`, async (page) => {
    await seeHeightsAdvance(page);
    assert.equal(page.url(), url, "the token leaves the address bar");

    assert.equal(await press(page, "Partition", ["v2", "v3"]), 200);
    await appears(page.locator(".graph .link.cut"));
    await appears(page.locator("#timeline .span", { hasText: "partition the rest | v2 v3" }));
    const stalled = tile(page, "Chain").filter({ hasText: "stalled" });
    await stalled.waitFor();
    const [stuck, since] = [await height(page), await stalled.innerText()];
    await stalled.filter({ hasNotText: since }).waitFor();
    assert.equal(await height(page), stuck);

    assert.equal(await press(page, "Heal"), 200);
    await seeHeightsAdvance(page);
    await page.locator(".graph .link.cut").waitFor({ state: "detached" });

    const download = page.waitForEvent("download");
    await page.getByRole("link", { name: "Save script" }).click();
    await (await download).saveAs(join(cwd, "recorded.toml"));
  });
  const [replay] = JSON.parse((await run("run", "recorded.toml", "--json")).stdout).scripts;
  assert.equal(replay.verdict, "pass");
  assert.deepEqual(replay.steps.map((it) => it.do), ["wait", "partition", "wait", "heal", "wait"]);
  assert.deepEqual(replay.faults.map((it) => it.took_effect), [true]);
});

test("a height shows its attestations, and a transaction its way", async () => {
  const sent = JSON.parse((await run("tx", "transfer", "alice", "bob", "5", "--via", "p1", "--wait", "--json")).stdout);
  await visit(url, async (page) => {
    await appears(page.locator(".journey"));
    await page.getByLabel("Transaction hash").fill(sent.hash);
    const answer = page.waitForResponse(`**/${sent.hash}`);
    await page.getByRole("button", { name: "Trace" }).click();
    await answer;
    const way = new RegExp(`by p1.*In a payload.*Attestedat height ${sent.height - 1} .*Finalizedat height ${sent.height},`);
    await page.locator(".journey", { hasText: way }).waitFor();

    await page.locator(".journey [data-height]").click();
    await page.locator(`#height [data-tx="${sent.hash}"]`).waitFor();
    const row = page.locator(".matrix tr", { has: page.locator(`[title="${sent.payload}"]`) });
    assert.match(await row.innerText(), /p1.*[234] > 1\s+ordered/s);
  });
});

test("the controls need the token, and can crash, restart and corrupt a node", async () => {
  await visit(url, async (page) => {
    const unlock = async (text) => {
      await page.getByLabel("Token").fill(text);
      await page.getByRole("button", { name: "Unlock" }).click();
    };
    await appears(page.locator(".graph"));
    assert.ok(await page.getByRole("button", { name: "Crash" }).isDisabled());
    await unlock("wrong");
    assert.equal(await press(page, "Crash", ["v1"]), 401);
    await unlock(token);
    // v1 is still selected.
    assert.equal(await press(page, "Crash"), 200);
    await appears(page.locator('.down[data-node="v1"]'));
    assert.equal(await press(page, "Restart", ["v1"]), 200);
    await appears(page.locator('.running[data-node="v1"]'));

    await page.getByLabel("Behavior", { exact: true }).selectOption("censor");
    await page.getByLabel("The behavior's option").fill("p0");
    assert.equal(await press(page, "Turn Byzantine", ["v3"]), 200);
    await appears(page.locator('.byzantine[data-node="v3"]'));
    assert.equal(await press(page, /^byzantine-\d+: v3 censor ×$/), 200);
    await page.locator(".chip").waitFor({ state: "detached" });
  });
});

test("another page cannot take a step, even with the token, or frame the dashboard", async (t) => {
  const other = createServer((_, response) => response.end("<!doctype html>")).listen(0, "127.0.0.1");
  t.after(() => other.close());
  await once(other, "listening");
  const [page, journal] = [await browser.newPage(), read(".amp-testnet/journal.jsonl")];
  await page.goto(`http://127.0.0.1:${other.address().port}`);
  const attempt = async ([url, token]) => {
    const request = { method: "POST", body: '{"do": "heal"}', headers: { authorization: `Bearer ${token}` } };
    await Promise.allSettled(["cors", "no-cors"].map((mode) => fetch(`${url}steps`, { ...request, mode })));
    const frame = Object.assign(document.createElement("iframe"), { src: url });
    await new Promise((done) => document.body.appendChild(frame).addEventListener("load", done));
  };
  await page.evaluate(attempt, [url, token]);
  assert.equal(read(".amp-testnet/journal.jsonl"), journal);
  assert.equal(await page.frames()[1].locator("#controls").count(), 0);
  await page.close();
});

test("markup in a name stays text, on the dashboard and in a report", async () => {
  await run("fault", "delay", "1ms", "--id", MARKUP);
  await visit(url, async (page) => {
    assert.equal(await page.locator(".chip").getAttribute("data-id"), MARKUP);
    assert.equal(await page.locator("img").count(), 0);
  });
  await run("fault", "heal");
  const text = JSON.stringify(MARKUP);
  const steps = `[{do = "delay", latency = "1ms", id = ${text}}, {do = "wait", heights = 3}]`;
  writeFileSync(join(cwd, "<b>.toml"), `description = ${text}\nstep = ${steps}`);
  const [{ report }] = JSON.parse((await run("run", "<b>.toml", "--json")).stdout).scripts;
  await visit(pathToFileURL(join(cwd, report)).href, async (page) => {
    assert.equal(await page.locator("h1").innerText(), "<b>");
    assert.ok((await page.locator("#verdict").innerText()).includes(MARKUP));
    assert.ok((await page.locator("#effects").innerText()).includes(MARKUP));
    assert.equal(await page.locator("img, script").count(), 0);
  });
});

test("control characters in an id are spelt out, and its button still lifts the fault", async () => {
  await run("fault", "delay", "1ms", "--id", "a\x1b[31m\r\n\u202e\uffff");
  await visit(`${url}#token=${token}`, async (page) => {
    assert.equal(await press(page, String.raw`a\u001b[31m\r\n\u202e\uffff: delay all → all ×`), 200);
    await page.locator(".chip").waitFor({ state: "detached" });
    assert.doesNotMatch(await page.content(), /[\x1b\r\u202e\uffff]/);
  });
});

/** Checks the page on a phone and on a laptop. */
async function assertReadable(page) {
  for (const width of [390, 1280]) {
    await page.setViewportSize({ width, height: 800 });
    assert.deepEqual(await page.evaluate(layoutFlaws), [], `at ${width} px`);
  }
}

const LONG_ID = "W".repeat(64);
const faultIds = (page) => page.locator(".timeline .span b").allInnerTexts();

/** Simulates a script, whatever its verdict, and returns the address of its report. */
async function reportOf(script) {
  const { stdout } = await run("run", script, "--engine", "sim", "--json").catch((failed) => failed);
  return pathToFileURL(join(cwd, JSON.parse(stdout).scripts[0].report)).href;
}

test("the check of layout notices small, overprinted, clipped and overflowing text", async () => {
  const page = await browser.newPage({ viewport: { width: 390, height: 800 } });
  await page.setContent(`
    <svg width="100" viewBox="0 0 400 100"><text y="50">small</text></svg>
    <svg><text y="50">over</text><text x="9" y="53">printed</text></svg>
    <p style="width: 20px; overflow: hidden">clipped</p> <p>${LONG_ID}</p>`);
  const flaws = (await page.evaluate(layoutFlaws)).join("\n");
  for (const flaw of [/"small" is 4.0 px/, /"over" overprints "printed"/, /"clipped" is cut off/, /scrolls sideways/]) {
    assert.match(flaws, flaw);
  }
  await page.close();
});

test("a report shows each of 7 or 30 faults under its id, and a long result whole", async () => {
  for (const count of [7, 30]) {
    const ids = Array.from({ length: count }, (_, number) => (number === 3 ? LONG_ID : `us-eu-${number}`));
    const steps = ids.map((id) => `{do = "delay", latency = "1ms", from = ["v0", "v1", "p0"], id = "${id}"}`);
    steps.push(`{do = "wait", heights = 3}`, `{do = "crash", node = ["v2", "v3"]}`);
    steps.push(`{do = "expect-progress", heights = 3, within = "3s"}`);
    writeFileSync(join(cwd, `${LONG_ID}.toml`), `description = "${LONG_ID}"\nstep = [${steps}]`);
    await visit(await reportOf(`${LONG_ID}.toml`), async (page) => {
      assert.deepEqual(await faultIds(page), ids);
      const result = page.locator("#steps .result").last();
      await result.evaluate((cell, word) => cell.append(` ${word} is stalled;`.repeat(9)), LONG_ID);
      await assertReadable(page);
    });
  }
});

test("the reports of a fork and of a large testnet are readable", async () => {
  writeFileSync(join(cwd, "large.toml"), `testnet.n = 25\nload.rate = 10\nstep = [{do = "crash", node = "v1"}]`);
  for (const script of ["fork-beyond-f", "large.toml"]) {
    await visit(await reportOf(script), async (page) => {
      await page.locator("details").evaluateAll((all) => all.forEach((it) => (it.open = true)));
      await assertReadable(page);
    });
  }
});

test("the dashboard and the nodes' pages are readable with many faults in force", async () => {
  const ids = [LONG_ID, "us-eu", "eu-us", "us-ap", "ap-us", "eu-ap", "ap-eu"];
  for (const id of ids) await run("fault", "delay", "1ms", "--id", id);
  await visit(url, async (page) => {
    await page.getByLabel("Time shown").selectOption("whole run");
    await appears(page.locator(".timeline .span b", { hasText: ids.at(-1) }));
    await appears(page.locator(".journey"));
    assert.deepEqual((await faultIds(page)).slice(-ids.length), ids);
    await assertReadable(page);
  });
  const { nodes } = JSON.parse(read(".amp-testnet/cluster.json"));
  for (const node of [nodes.at(0), nodes.at(-1)]) await visit(node.http, assertReadable);
  await run("fault", "heal");
});

test("a banner says why the chain is stalled, for as long as it is", async () => {
  await visit(url, async (page) => {
    const banner = page.locator('.stall[role="status"]');
    await run("fault", "crash", "v1,v2");
    await banner.filter({ hasText: /^stalled for .*v1.*v2/ }).waitFor();
    await assertReadable(page);
    await run("fault", "restart", "v1,v2");
    await banner.waitFor({ state: "hidden" });
  });
});

test("the dashboard and a report show each epoch with its set", async () => {
  await run("fault", "validators", "v0=0,v4=2");
  await visit(url, async (page) => {
    await appears(page.locator(".epochs tr", { hasText: "v4=2" }));
    await appears(page.locator(".timeline text", { hasText: "epoch 1" }));
    await appears(page.locator('[data-node="v4"]'));
    await assertReadable(page);
  });
  await visit(await reportOf("missed-epochs"), async (page) => {
    const epochs = await page.locator('.epochs [data-label="epoch"]').allInnerTexts();
    assert.deepEqual(epochs.slice(-4), ["3", "2", "1", "0"]);
    await assertReadable(page);
  });
});
