// Compiles the bundled contracts and the tests' own. Run on its own, it rewrites the bundled code.

import { readFileSync, writeFileSync } from "node:fs";
import solc from "solc";

export const BUNDLED = new URL("../../../apps/evm/contracts/", import.meta.url);

const source = (folder, name) => [name, { content: readFileSync(new URL(name, folder), "utf8") }];
const output = JSON.parse(solc.compile(JSON.stringify({
  language: "Solidity",
  sources: Object.fromEntries([
    source(BUNDLED, "Token.sol"),
    source(BUNDLED, "Pool.sol"),
    source(new URL("project/src/", import.meta.url), "Probe.sol"),
  ]),
  settings: {
    evmVersion: "cancun",
    optimizer: { enabled: true },
    // Without this, the code would change with every comment.
    metadata: { appendCBOR: false },
    outputSelection: { "*": { "*": ["abi", "evm.bytecode.object", "evm.deployedBytecode.object"] } },
  },
})));
const errors = (output.errors ?? []).filter((it) => it.severity === "error");
if (errors.length > 0) throw new Error(errors.map((it) => it.formattedMessage).join("\n"));

export function contract(name) {
  const { abi, evm } = output.contracts[`${name}.sol`][name];
  return { abi, bytecode: `0x${evm.bytecode.object}`, runtime: evm.deployedBytecode.object };
}

if (process.argv[1] === import.meta.filename) {
  for (const name of ["Token", "Pool"]) {
    writeFileSync(new URL(`${name}.hex`, BUNDLED), `${contract(name).runtime}\n`);
  }
}
