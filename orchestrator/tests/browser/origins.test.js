// Calls a real testnet from two pages in headless Chromium. Only one has an origin that is allowed.
//
// CHROMIUM is the browser [default: the `chromium` on PATH].

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, before, test } from "node:test";
import { chromium } from "playwright-core";
import { up } from "./testnet.js";

const TRANSFER = {
  method: "POST",
  // This header makes the browser send a preflight first.
  headers: { "content-type": "application/json" },
  body: JSON.stringify({ from: "alice", to: "bob", amount: 5 }),
};
const sites = [0, 1].map(() => createServer((_, response) => response.end("<!doctype html><title>A page</title>")));
let browser, net, allowed, other;

before(async () => {
  await Promise.all(sites.map((site) => once(site.listen(0, "127.0.0.1"), "listening")));
  const origins = sites.map((site) => `http://localhost:${site.address().port}`);
  net = await up("--n", "1", "--set", `allow_origins=${origins[0]}`);
  browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"],
  });
  [allowed, other] = [await browser.newPage(), await browser.newPage()];
  await allowed.goto(origins[0]);
  await other.goto(origins[1]);
});

after(async () => {
  await browser?.close();
  sites.forEach((site) => site.close());
  await net?.remove();
});

/** What the page's own script gets to see of the answer. */
const call = (page, url, options = {}) =>
  page.evaluate(
    ([url, options]) =>
      fetch(url, options).then(
        async (answer) => ({ status: answer.status, body: await answer.json() }),
        () => "blocked",
      ),
    [url, options],
  );

const firstEvent = (page) =>
  page.evaluate(async (url) => {
    const source = new EventSource(url);
    const event = await new Promise((resolve) => {
      source.addEventListener("finalized", (event) => resolve(JSON.parse(event.data)));
      source.addEventListener("error", () => resolve("blocked"));
    });
    source.close();
    return event;
  }, `${net.urls.v0}/events`);

test("a page on an allowed origin reads every server, errors and events too, and sends a transaction", async () => {
  assert.equal((await call(allowed, `${net.urls.v0}/status`)).body.name, "v0");
  assert.equal((await call(allowed, `${net.urls.p0}/status`)).body.name, "p0");
  assert.equal((await call(allowed, `${net.urls.orchestrator}/status`)).body.n, 1);
  assert.match((await call(allowed, `${net.urls.v0}/blocks/x`)).body.error, /no height/);
  assert.ok((await firstEvent(allowed)).height > 0);
  assert.equal((await call(allowed, `${net.urls.p0}/tx`, TRANSFER)).status, 202);
});

test("it controls the testnet only with the token", async () => {
  const step = { method: "POST", body: JSON.stringify({ do: "delay", latency: "1ms" }) };
  const headers = { authorization: `Bearer ${net.token}` };
  for (const [url, options] of [[`${net.urls.orchestrator}/steps`, step], [`${net.urls.v0}/control/faults`, {}]]) {
    assert.equal((await call(allowed, url, options)).status, 401);
    assert.equal((await call(allowed, url, { ...options, headers })).status, 200);
  }
});

test("a page on another origin reads nothing, and what it sends has no effect", async () => {
  const accepted = async () => (await call(allowed, `${net.urls.p0}/status`)).body.accepted;
  const before = await accepted();
  for (const url of Object.values(net.urls)) assert.equal(await call(other, `${url}/status`), "blocked");
  assert.equal(await firstEvent(other), "blocked");
  assert.equal(await call(other, `${net.urls.p0}/tx`, TRANSFER), "blocked");
  // The browser sends this one without asking first, so only the server can stop it.
  assert.equal(await call(other, `${net.urls.p0}/tx`, { ...TRANSFER, headers: {} }), "blocked");
  assert.equal(await accepted(), before);
});
