// Holds each server's /openapi.json to the OpenAPI specification, and real answers to /openapi.json.
//
// Every GET in a description is called, so a new route is covered once it is described. The last test
// fails for any other operation until it has a call here.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { Validator } from "@seriousme/openapi-schema-validator";
import Ajv from "ajv/dist/2020.js";
import { up } from "./testnet.js";

const SERVERS = ["v0", "p0", "orchestrator"];
const TRANSFER = { from: "alice", to: "bob", amount: 5 };
// Strict mode also refuses a schema with a keyword that JSON Schema does not have.
const ajv = new Ajv({ allErrors: true, validateFormats: false, strictTypes: false });
const descriptions = {};
const succeeded = new Set();
let net, examples;

const fetchJson = async (server, path) => (await fetch(net.urls[server] + path)).json();
const operations = (server) =>
  Object.entries(descriptions[server].paths).flatMap(([path, item]) =>
    Object.entries(item).map(([method, operation]) => ({ method, path, ...operation })),
  );

async function until(find) {
  for (const end = Date.now() + 120_000; Date.now() < end; await setTimeout(50)) {
    const found = await find();
    if (found) return found;
  }
  assert.fail(`gave up waiting for ${find}`);
}

function assertFits(schema, value, what) {
  assert.ok(schema, `${what} has no schema`);
  assert.ok(ajv.validate(schema, value), `${what}: ${ajv.errorsText()} in ${JSON.stringify(value)}`);
}

/** Calls a route, and holds the status, the content type and the body to its description. */
async function call(server, method, path, expected, { body, headers, parameter } = {}) {
  const what = `${server} ${method} ${path}`;
  const operation = descriptions[server].paths[path][method];
  const example = (_, name) => parameter ?? examples[name] ?? assert.fail(`${what} needs an example of {${name}}`);
  const answer = await fetch(net.urls[server] + path.replace(/{(\w+)}/g, example), {
    method: method.toUpperCase(),
    headers: { authorization: `Bearer ${net.token}`, ...headers },
    body: JSON.stringify(body),
  });
  assert.equal(answer.status, expected, what);
  const type = answer.headers.get("content-type").split(";")[0];
  const content = operation.responses[expected]?.content?.[type];
  assert.ok(content, `${what} does not describe a ${expected} of ${type}`);
  if (answer.ok) succeeded.add(what);
  if (answer.ok && body !== undefined) assertFits(operation.requestBody.content["application/json"].schema, body, what);
  if (type !== "application/json") return answer.body.cancel();
  const value = await answer.json();
  assertFits(content.schema, value, `${what} ${expected}`);
  return value;
}

async function callEveryGet() {
  for (const server of SERVERS) {
    for (const { method, path } of operations(server)) if (method === "get") await call(server, method, path, 200);
  }
}

const step = (body, expected = 200) => call("orchestrator", "post", "/steps", expected, { body });

before(async () => {
  net = await up("--n", "4", "--set", "sealed=optional");
  for (const server of SERVERS) {
    const validator = new Validator();
    await validator.validate(await fetchJson(server, "/openapi.json"));
    descriptions[server] = validator.resolveRefs();
  }
  const { hash, height, payload } = JSON.parse((await net.run("tx", "transfer", "alice", "bob", "1", "--seal", "--wait", "--json")).stdout);
  examples = { hash, height, id: payload, name: "alice" };
  await until(async () => (await fetchJson("v0", "/status")).finalized_height >= height);
});

after(() => net?.remove());

test("an outside validator accepts all three descriptions", async () => {
  for (const server of SERVERS) {
    assert.deepEqual(await new Validator().validate(await fetchJson(server, "/openapi.json")), { valid: true }, server);
    const ids = operations(server).map((it) => it.operationId);
    assert.equal(new Set(ids).size, ids.length, `${server} repeats one of ${ids}`);
    for (const { path, parameters = [] } of operations(server)) {
      const declared = parameters.filter((it) => it.in === "path").map((it) => `{${it.name}}`);
      assert.deepEqual(declared, path.match(/{\w+}/g) ?? [], path);
    }
  }
});

test("every GET fits its schema, on a healthy chain and on a stalled one", async () => {
  await callEveryGet();
  await call("v0", "get", "/blocks/{height}", 200, { parameter: 1 });
  await step({ do: "byzantine", node: "v3", behavior: "equivocate" });
  await until(async () => (await fetchJson("v0", "/evidence")).length > 0);
  await step({ do: "delay", latency: "1ms" });
  await step({ do: "drop", kinds: ["prevote"], heights: "1..2" });
  await step({ do: "crash", node: "v3" });
  await step({ do: "partition", groups: [["v0", "v1"], ["v2"]] });
  await step({ do: "expect-stall", for: "3s" });
  await until(async () => (await fetchJson("orchestrator", "/status")).stalled !== null);
  await callEveryGet();
  await step({ do: "heal" });
});

test("a status that lacks a field of its role does not fit", async () => {
  for (const [server, field] of [["v0", "finalized_height"], ["p0", "accepted"], ["orchestrator", "nodes"]]) {
    const { schema } = descriptions[server].paths["/status"].get.responses[200].content["application/json"];
    assert.ok(!ajv.validate(schema, { ...(await fetchJson(server, "/status")), [field]: undefined }), server);
  }
});

test("errors fit their schemas", async () => {
  for (const server of SERVERS) {
    for (const { method, path, security, requestBody } of operations(server)) {
      await call(server, method, path, 403, { headers: { origin: "http://localhost:1" } });
      if (security) await call(server, method, path, 401, { headers: { authorization: "" } });
      if (requestBody) await call(server, method, path, path === "/rpc" ? 404 : 400, { body: 5 });
      if (requestBody) await call(server, method, path, 413, { body: " ".repeat(2 << 20) });
    }
  }
  for (const path of ["/blocks/{height}", "/payloads/{id}", "/tx/{hash}"]) {
    await call("v0", "get", path, 400, { parameter: "x" });
    await call("v0", "get", path, 404, { parameter: path.includes("height") ? 1e9 : "0".repeat(64) });
  }
  await call("v0", "get", "/accounts/{name}", 404, { parameter: "nobody" });
  await step({ do: "expect-progress", heights: 1000, within: "1ms" }, 409);
  await step({ do: "wait", heights: 1000, within: "1ms" }, 503);
});

test("an application's API fits its schema", async () => {
  const ledger = net;
  net = await up("--n", "1", "--app", "evm");
  try {
    const body = { jsonrpc: "2.0", id: 1, method: "eth_chainId" };
    assert.equal((await call("v0", "post", "/rpc", 200, { body })).result, "0x7a69");
    await call("v0", "post", "/rpc", 200, { body: [body] });
  } finally {
    await net.remove();
    net = ledger;
  }
});

test("every other operation fits its schemas", async () => {
  await call("p0", "post", "/tx", 202, { body: TRANSFER });
  await call("p0", "post", "/tx", 202, { body: [TRANSFER, TRANSFER] });
  await step({ do: "restart", node: "v3" });
  await step({ do: "loss", percent: 1 });
  for (const node of ["v0", "p0"]) {
    await call(node, "put", "/control/faults", 200, { body: await call(node, "get", "/control/faults", 200) });
    const offsets = { decisions: 0, payloads: 0, blocks: 0, shares: 0, signed: 0, snapshots: 0, proposer: 0 };
    await call(node, "post", "/control/audited", 202, { body: { height: 0, offsets } });
  }
  await step({ do: "heal" });

  // Only the operator can sign a change, so v0 is cut off and given one that the others have adopted.
  await step({ do: "partition", groups: [["v0"], ["v1", "v2", "v3"]] });
  await step({ do: "validators", powers: { v1: 2 }, until: "adopted" });
  const change = await until(async () => {
    const answer = await fetch(`${net.urls.v1}/validators?epoch=1`);
    return answer.ok && answer.json();
  });
  await call("v0", "post", "/validators", 202, { body: change });
  await step({ do: "heal" });
  await step({ do: "expect-handoff" });
  await until(async () => (await call("v0", "get", "/validators", 200)).handoff_height >= change.from_height);
  await call("v0", "post", "/validators", 409, { body: change });

  // These end the node, which may go before it has answered, so they are tried until one answers.
  const restart = async (node) => {
    const state = async () => (await fetchJson("orchestrator", "/status")).nodes.find((it) => it.name === node).state;
    await until(async () => ["dead", "down"].includes(await state()));
    await step({ do: "restart", node });
  };
  const unanswered = (error) => assert.ok(error instanceof TypeError, error);
  for (const node of ["v0", "p0"]) {
    for (const [path, body] of [["/control/crash", { power_loss: false }], ["/control/stop"]]) {
      await until(async () => {
        const answer = await call(node, "post", path, 202, { body }).catch(unanswered);
        await restart(node);
        return answer;
      });
    }
  }
  await call("p0", "post", "/control/disk", 202, { body: "full" });
  await call("v0", "post", "/control/disk", 202, { body: "failing" });
  await call("orchestrator", "post", "/down", 202);

  const all = SERVERS.flatMap((server) => operations(server).map((it) => `${server} ${it.method} ${it.path}`));
  assert.deepEqual(all.filter((it) => !succeeded.has(it)), []);
});
