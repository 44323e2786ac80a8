// A thousand seeded transactions run on the testnet, and then on anvil in the order of our blocks.
// SEED chooses others.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { test } from "node:test";

import * as viem from "viem";
import { privateKeyToAccount } from "viem/accounts";

import { contract } from "./contracts.js";
import { batch, call, evmTestnet, foundry, until } from "./support.js";

const COUNT = 1000;
const SENDERS = 8;
const ETHER = 10n ** 18n;
const GWEI = 10n ** 9n;
const [Token, Pool, Probe] = ["Token", "Pool", "Probe"].map(contract);

let draws = 0;
const below = (bound) => createHash("sha256").update(`${process.env.SEED ?? 1}/${draws++}`).digest().readUInt32LE() % bound;
const big = (bound) => BigInt(below(bound));
const pick = (items) => items[below(items.length)];
const word = (number) => viem.toHex(number, { size: 32 });
const encode = ({ abi }, functionName, ...args) => viem.encodeFunctionData({ abi, functionName, args });

/** Each of the three types, at any price that pays the base fee. */
function pricing(addresses) {
  const price = GWEI + big(4_000_000_000);
  const accessList = Array.from({ length: below(3) }, () => ({ address: pick(addresses), storageKeys: [word(below(3))] }));
  return pick([
    { type: "legacy", gasPrice: price },
    { type: "eip2930", gasPrice: price, accessList },
    { type: "eip1559", maxFeePerGas: price, maxPriorityFeePerGas: big(1_000_000_000), accessList },
  ]);
}

/** Many fail: on a rule of the contract's, or for lack of gas. */
function anyAction({ token, pool, probe }, people) {
  return pick([
    () => ({ to: pick([...people, token, viem.toHex(1 + below(30), { size: 20 })]), value: big(3) * ETHER }),
    () => ({ to: token, data: encode(Token, "transfer", pick(people), big(400) * ETHER) }),
    () => ({ to: token, data: encode(Token, "approve", pick([pool, pool, ...people]), big(900) * ETHER) }),
    () => ({ to: token, data: encode(Token, "transferFrom", pick(people), pick(people), big(50) * ETHER) }),
    () => ({ to: pool, data: encode(Pool, "sellEther", big(12) * ETHER), value: big(5) * ETHER }),
    () => ({ to: pool, data: encode(Pool, "sellTokens", big(40) * ETHER, big(2) * ETHER) }),
    () => ({ to: probe, data: encode(Probe, "store", pick([0n, 13n, 2000n, big(1000)])) }),
    () => ({ to: probe, data: encode(Probe, "fill", big(20), big(10), big(2)) }),
    () => ({ to: probe, data: encode(Probe, "make", word(below(12)), below(2) === 0), value: big(4) }),
    () => ({ to: probe, data: encode(Probe, "compute", word(below(1000))) }),
    () => pick([{ to: probe, data: encode(Probe, "spin") }, { data: Probe.bytecode, gas: pick([200_000n, 900_000n]) }]),
  ])();
}

async function startAnvil(context) {
  const flags = ["--port", "0", "--no-mining", "--order", "fifo", "--hardfork", "osaka", "--gas-limit", "150000000"];
  const anvil = spawn(foundry("anvil"), flags, { stdio: ["ignore", "pipe", "inherit"] });
  context.after(() => anvil.kill());
  let said = "";
  anvil.stdout.on("data", (text) => (said = (said + text).slice(0, 100_000)));
  return `http://${(await until("anvil", () => said.match(/Listening on (\S+)\n/)))[1]}`;
}

/** Sends each sender's transactions to a validator of its own, and gives all their receipts. */
async function runOnTestnet(net, signed) {
  const send = (url, number) =>
    batch(url, "eth_sendRawTransaction", signed.filter((it) => it.sender % 4 === number).map((it) => [it.raw]));
  const hashes = (await Promise.all(net.urls.map(send))).flat().map((it) => [it]);
  const isEmpty = async (url) => (await call(url, "txpool_status")).pending === "0x0";
  await until("the pools", async () => (await Promise.all(net.urls.map(isEmpty))).every(Boolean));
  const receipts = () => batch(net.urls[0], "eth_getTransactionReceipt", hashes);
  return until("the receipts", () => receipts().then((all) => all.every(Boolean) && all));
}

function comparable({ status, gasUsed, cumulativeGasUsed, effectiveGasPrice, contractAddress, logsBloom, logs, ...rest }) {
  const events = logs.map(({ address, topics, data, logIndex }) => ({ address, topics, data, logIndex }));
  const { type, from, to, transactionIndex } = rest;
  return { status, gasUsed, cumulativeGasUsed, effectiveGasPrice, contractAddress, logsBloom, events, type, from, to, transactionIndex };
}

test("anvil makes the same of the same transactions", async (context) => {
  const net = await evmTestnet("--proposers", "3");
  context.after(() => net.finish());
  const [ours, theirs] = [net.urls[0], await startAnvil(context)];
  const accounts = net.accounts.slice(0, SENDERS).map((it) => privateKeyToAccount(it.private_key));
  const [people, nonces] = [accounts.map((it) => it.address), accounts.map(() => 0)];
  const [token, pool, probe] = [0n, 1n, 2n].map((nonce) => viem.getContractAddress({ from: people[0], nonce }));
  const sign = async (sender, action) => {
    const fields = { chainId: net.chain_id, nonce: nonces[sender]++, ...pricing([token, pool, probe]), ...action };
    return { sender, raw: await accounts[sender].signTransaction(fields) };
  };
  const setup = [
    { data: viem.encodeDeployData({ ...Token, args: [10_000n * ETHER] }) },
    { data: viem.encodeDeployData({ ...Pool, args: [token] }), value: 1000n * ETHER },
    { data: Probe.bytecode },
    { to: token, data: encode(Token, "transfer", pool, 5000n * ETHER) },
  ].map((action) => sign(0, { ...action, gas: 2_000_000n }));
  const receipts = await runOnTestnet(net, await Promise.all(setup));
  const action = () => ({ gas: pick([40_000n, 400_000n, 400_000n, 400_000n]), ...anyAction({ token, pool, probe }, people) });
  const seeded = await Promise.all(Array.from({ length: COUNT }, () => sign(below(SENDERS), action())));
  receipts.push(...(await runOnTestnet(net, seeded)));

  const numbers = [...new Set(receipts.map((it) => Number(it.blockNumber)))].sort((a, b) => a - b);
  for (const number of numbers) {
    const block = await call(ours, "eth_getBlockByNumber", viem.toHex(number), false);
    const hashes = block.transactions.map((it) => [it]);
    for (const raw of await batch(ours, "eth_getRawTransactionByHash", hashes)) {
      await call(theirs, "anvil_setNextBlockBaseFeePerGas", block.baseFeePerGas);
      await call(theirs, "eth_sendRawTransaction", raw);
    }
    await call(theirs, "evm_mine");
    const mined = await call(theirs, "eth_getBlockByNumber", "latest", false);
    assert.deepEqual(mined.transactions, block.transactions);
    const both = await Promise.all([ours, theirs].map((url) => batch(url, "eth_getTransactionReceipt", hashes)));
    both[0].forEach((it, place) => assert.deepEqual(comparable(it), comparable(both[1][place])));
    for (const key of ["transactionsRoot", "receiptsRoot", "logsBloom", "gasUsed"]) assert.equal(block[key], mined[key], key);
  }

  const made = receipts.flatMap((it) => viem.parseEventLogs({ abi: Probe.abi, eventName: "Made", logs: it.logs }));
  const created = [...receipts.flatMap((it) => it.contractAddress ?? []), ...made.map((it) => it.args.child)];
  const addresses = [...new Set([viem.zeroAddress, ...people, ...created, ...receipts.flatMap((it) => it.to ?? [])])];
  const entry = (place, key) => viem.keccak256(viem.concat([viem.pad(key), place]));
  const holders = [pool, ...people];
  const slots = [
    ...created.map((address) => [address, word(0)]),
    ...holders.map((it) => [token, entry(word(1), it)]),
    ...people.flatMap((owner) => holders.map((it) => [token, entry(entry(word(2), owner), it)])),
    ...Array.from({ length: 30 }, (_, key) => [probe, entry(word(1), word(key))]),
  ];
  const each = addresses.map((it) => [it]);
  for (const [method, all] of [["eth_getBalance", each], ["eth_getTransactionCount", each], ["eth_getCode", each], ["eth_getStorageAt", slots]]) {
    const ask = async (url) => (await batch(url, method, all.map((it) => [...it, "latest"]))).map((it, place) => `${all[place]}: ${it}`);
    assert.deepEqual(await ask(ours), await ask(theirs), method);
  }
  const failed = receipts.filter((it) => it.status === "0x0").length;
  assert.ok(receipts.length === COUNT + 4 && failed > COUNT / 10 && failed < COUNT * 0.7 && made.length > 10);
  context.diagnostic(`${numbers.length} blocks, ${failed} failed, ${addresses.length} accounts, ${slots.length} slots`);
});
