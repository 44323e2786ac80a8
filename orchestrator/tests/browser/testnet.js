// Starts a real testnet in a directory of its own. AMP_TESTNET is the binary [default: the debug build].

import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";

const binary = resolve(process.env.AMP_TESTNET ?? join(import.meta.dirname, "../../../target/debug/amp-testnet"));

export async function up(...flags) {
  const cwd = mkdtempSync(join(tmpdir(), "amp-http-"));
  /** Fails unless the command exits with 0. */
  const run = (...words) => promisify(execFile)(binary, words, { cwd });
  const read = (file) => readFileSync(join(cwd, ".amp-testnet", file), "utf8");
  const proposers = flags.includes("--proposers") ? [] : ["--proposers", "1"];
  await run("up", "--detach", "--load", "0", ...proposers, ...flags);
  const { nodes, orchestrator } = JSON.parse(read("cluster.json"));
  return {
    run,
    token: read("control.token"),
    urls: { orchestrator: orchestrator.http, ...Object.fromEntries(nodes.map((it) => [it.name, it.http])) },
    async remove() {
      await run("down");
      rmSync(cwd, { recursive: true });
    },
  };
}
