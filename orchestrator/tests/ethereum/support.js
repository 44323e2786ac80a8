// What the tests share: a testnet that runs the EVM, Foundry's programs, and plain JSON-RPC.

import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { up } from "../browser/testnet.js";

export const MNEMONIC = "test test test test test test test test test test test junk";

/** The npm wrappers exit with 0 when the program fails, so this is the program itself. */
export function foundry(name) {
  const platform = `${process.platform}-${process.arch === "x64" ? "amd64" : process.arch}`;
  return join(import.meta.dirname, `node_modules/@foundry-rs/${name}-${platform}/bin/${name}`);
}

/** Four validators with no load, and what `status` says of their RPC. */
export async function evmTestnet(...flags) {
  const net = await up("--app", "evm", "--n", "4", ...flags);
  const { rpc } = JSON.parse((await net.run("status", "--json")).stdout);
  return {
    ...net,
    ...rpc,
    /** Fails unless the audit passes. */
    async finish() {
      await net.run("down");
      await net.run("audit");
      await net.remove();
    },
  };
}

export async function post(url, body) {
  const headers = { "content-type": "application/json" };
  return (await fetch(url, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

/** One batch, with a call for each list of parameters. It throws if any fails. */
export async function batch(url, method, all) {
  if (all.length === 0) return [];
  const answers = await post(url, all.map((params, id) => ({ jsonrpc: "2.0", id, method, params })));
  const failed = answers.find((it) => it.error);
  if (failed) throw new Error(`${method}: ${JSON.stringify(failed)}`);
  return answers.sort((a, b) => a.id - b.id).map((it) => it.result);
}

export const call = async (url, method, ...params) => (await batch(url, method, [params]))[0];

/** The first answer of `ask` that is truthy. */
export async function until(what, ask) {
  for (const end = Date.now() + 120_000; Date.now() < end; await sleep(50)) {
    const answer = await ask();
    if (answer) return answer;
  }
  throw new Error(`gave up waiting for ${what}`);
}
