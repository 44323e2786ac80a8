// Unmodified Ethereum clients against real validators. PYTHON has web3.py [default: python3].

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { promisify } from "node:util";

import * as ethers from "ethers";
import * as viem from "viem";
import { mnemonicToAccount, privateKeyToAccount } from "viem/accounts";
import { foundry as chain } from "viem/chains";

import { BUNDLED, contract } from "./contracts.js";
import { MNEMONIC, call, evmTestnet, foundry, post, until } from "./support.js";

const { abi, bytecode } = contract("Probe");
const UNLUCKY = /thirteen is unlucky/;
const run = promisify(execFile);
let net;

before(async () => {
  net = await evmTestnet();
  await net.run("fault", "load", "--rate", "10");
});
after(() => net.finish());

test("the accounts are the mnemonic's, and the bundled code is that of its source", async () => {
  for (const [addressIndex, { address, private_key }] of net.accounts.entries()) {
    assert.equal(address, mnemonicToAccount(MNEMONIC, { addressIndex }).address);
    assert.equal(address, privateKeyToAccount(private_key).address);
    assert.equal(BigInt(await call(net.urls[0], "eth_getBalance", address)), viem.parseEther("10000"));
  }
  assert.equal(net.accounts.length, 10);
  for (const name of ["Token", "Pool"]) {
    const bundled = readFileSync(new URL(`${name}.hex`, BUNDLED), "utf8").trim();
    assert.equal(bundled, contract(name).runtime, "run `npm run contracts`");
  }
});

test("cast", async () => {
  const env = { ...process.env, ETH_RPC_URL: net.urls[0], ETH_POLL_INTERVAL: "1" };
  const cast = async (...words) => (await run(foundry("cast"), words, { env })).stdout.trim();
  const send = async (...words) =>
    JSON.parse(await cast("send", "--json", "--private-key", net.accounts[0].private_key, ...words));
  const { contractAddress: probe } = await send("--create", bytecode);
  const receipt = await send("--legacy", probe, "store(uint256)", "7");
  assert.deepEqual([receipt.status, receipt.type], ["0x1", "0x0"]);
  const logs = await cast("logs", "--json", "--from-block", "0", "--address", probe, "Stored(address,uint256)");
  assert.deepEqual(JSON.parse(logs).map((it) => BigInt(it.data)), [7n]);
  assert.equal(await cast("call", probe, "number()(uint256)"), "7");
  assert.equal(BigInt(await cast("storage", probe, "0", "--block", `${receipt.blockNumber - 1}`)), 0n);
  assert.equal(viem.keccak256(await cast("block", receipt.blockHash, "--raw")), receipt.blockHash);
  await assert.rejects(send(probe, "store(uint256)", "13"), UNLUCKY);
});

test("forge script --broadcast", async (context) => {
  const cwd = mkdtempSync(join(tmpdir(), "amp-forge-"));
  context.after(() => rmSync(cwd, { recursive: true }));
  cpSync(join(import.meta.dirname, "project"), cwd, { recursive: true });
  const flags = ["--broadcast", "--rpc-url", net.urls[1], "--private-key", net.accounts[1].private_key];
  const compiler = ["--use", join(import.meta.dirname, "solc.js")];
  const forge = (...words) =>
    run(foundry("forge"), ["script", "script/Deploy.s.sol", ...flags, ...compiler, ...words], { cwd });
  await forge();
  const { receipts } = JSON.parse(readFileSync(join(cwd, "broadcast/Deploy.s.sol/31337/run-latest.json")));
  assert.deepEqual(receipts.map((it) => it.status), ["0x1", "0x1", "0x1", "0x1"]);
  const logs = receipts.flatMap((it) => it.logs);
  assert.deepEqual(logs.map((it) => BigInt(it.data)).sort(), [7n, 8n]);
  await assert.rejects(forge("--sig", "unlucky(address)", logs[0].address), UNLUCKY);
});

function viemClient(number) {
  const account = mnemonicToAccount(MNEMONIC, { addressIndex: number });
  const transport = viem.http(net.urls[2], { batch: true, retryCount: 0 });
  return viem.createWalletClient({ account, chain, transport, pollingInterval: 100 }).extend(viem.publicActions);
}

test("viem", async () => {
  const client = viemClient(2);
  const wait = async (hash) => client.waitForTransactionReceipt({ hash: await hash });
  const { contractAddress: address } = await wait(client.deployContract({ abi, bytecode }));
  const store = (value, more) => client.writeContract({ abi, address, functionName: "store", args: [value], ...more });
  const accessList = [{ address, storageKeys: [viem.zeroHash] }];
  const receipt = await wait(store(7n, { accessList, gasPrice: viem.parseGwei("2") }));
  assert.deepEqual([receipt.status, receipt.type], ["success", "eip2930"]);
  const events = await client.getContractEvents({ abi, address, fromBlock: 0n });
  assert.deepEqual(events.map((it) => it.args), [{ by: client.account.address, value: 7n }]);
  await assert.rejects(store(13n), UNLUCKY);
  await assert.rejects(store(1001n), /TooLarge\(uint256 value\)/);
  assert.equal((await wait(store(13n, { gas: 100_000n }))).status, "reverted");
});

test("ethers", async (context) => {
  // Its cache would give two transactions the same nonce, as it does on any chain this fast.
  const provider = new ethers.JsonRpcProvider(net.urls[3], undefined, { pollingInterval: 100, cacheTimeout: -1 });
  context.after(() => provider.destroy());
  const wallet = new ethers.Wallet(net.accounts[3].private_key, provider);
  const probe = await (await new ethers.ContractFactory(abi, bytecode, wallet).deploy()).waitForDeployment();
  const [heard, requests] = [[], []];
  await provider.on("debug", (it) => requests.push(it.payload));
  await probe.on("Stored", (_, value) => heard.push(value));
  await until("the filter", () => JSON.stringify(requests).includes("eth_getFilterChanges"));
  const receipt = await (await probe.store(7)).wait();
  assert.deepEqual([receipt.type, receipt.logs[0].args.value], [2, 7n]);
  await (await probe.connect(await provider.getSigner(4)).store(8)).wait();
  await until("both events", () => heard.length >= 2);
  await probe.removeAllListeners();
  assert.deepEqual(heard, [7n, 8n]);
  await assert.rejects(probe.store(13), { code: "CALL_EXCEPTION", reason: "thirteen is unlucky" });
  const payment = { to: wallet.address, gasLimit: 21_000 };
  await assert.rejects(wallet.sendTransaction({ ...payment, nonce: 0 }), { code: "NONCE_EXPIRED" });
  await assert.rejects(wallet.sendTransaction({ ...payment, value: 10n ** 30n }), { code: "INSUFFICIENT_FUNDS" });
});

test("web3.py", async () => {
  const python = run(process.env.PYTHON ?? "python3", [join(import.meta.dirname, "client.py")]);
  python.child.stdin.end(JSON.stringify({ url: net.urls[0], key: net.accounts[5].private_key, abi, bytecode }));
  const expected = { events: [7, 7, 7], number: 7, reason: "execution reverted: thirteen is unlucky" };
  assert.deepEqual(JSON.parse((await python).stdout), expected);
});

test("a bad transaction gets the error that viem expects", async () => {
  const client = viemClient(6);
  const good = { to: viem.zeroAddress, gas: 21_000n, maxFeePerGas: viem.parseGwei("2"), maxPriorityFeePerGas: 1n };
  await client.waitForTransactionReceipt({ hash: await client.sendTransaction(good) });
  for (const [change, name] of [
    [{ nonce: 0, value: 1n }, "NonceTooLowError"],
    [{ value: 10n ** 30n }, "InsufficientFundsError"],
    [{ gas: 20_000n }, "IntrinsicGasTooLowError"],
    [{ maxFeePerGas: 1n }, "FeeCapTooLowError"],
  ]) {
    await assert.rejects(client.sendTransaction({ ...good, ...change }), (it) => it.cause.name === name);
  }
  const signed = (change) => client.account.signTransaction({ ...good, chainId: chain.id, nonce: 1, ...change });
  for (const [serializedTransaction, words] of [
    [await signed({ gas: 10n ** 9n }), /exceeds block gas limit/],
    [await signed({ chainId: 1 }), /invalid chain id/],
    [`${(await signed()).slice(0, -64)}${"ff".repeat(32)}`, /invalid sender/],
  ]) {
    await assert.rejects(client.sendRawTransaction({ serializedTransaction }), words);
  }
});

test("endless calls are refused, while the validator that runs them goes on finalizing", async () => {
  const loop = { jsonrpc: "2.0", id: 1, method: "eth_call", params: [{ data: "0x5b5f56" }] };
  const finalized = async () => (await (await fetch(net.urls[0].replace("/rpc", "/status"))).json()).finalized_height;
  const goal = (await finalized()) + 10;
  const attack = async () => {
    do assert.match((await post(net.urls[0], loop)).error.message, /out of gas/);
    while (!isReached);
  };
  let isReached = false;
  const reach = until("ten heights", async () => (await finalized()) >= goal).finally(() => (isReached = true));
  await Promise.all([reach, ...Array.from({ length: 6 }, attack)]);
});
