//! The EVM on real clusters. The tests with Ethereum's own clients are in `tests/ethereum`.

use serde_json::{Value, json};

use crate::support::{Net, property, wait_until};

const DEV0: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";
const SOMEONE: &str = "0x000000000000000000000000000000000000bEEF";

fn answer(net: &Net, node: &str, method: &str, params: Value) -> Value {
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    net.post(node, "/rpc", call.to_string()).1
}

fn rpc(net: &Net, node: &str, method: &str, params: Value) -> Value {
    let mut answer = answer(net, node, method, params);
    answer.get_mut("result").map(Value::take).unwrap_or_else(|| panic!("{method}: {answer}"))
}

fn number(quantity: &Value) -> u128 {
    u128::from_str_radix(&quantity.as_str().unwrap()[2..], 16).unwrap()
}

/// Sends one wei, with a tip that rises with the nonce.
fn pay(net: &Net, node: &str, nonce: u64) -> Value {
    let [nonce, tip] = [nonce, 1 + nonce * 1_000_000].map(|it| format!("{it:#x}"));
    let payment = json!({"from": DEV0, "to": SOMEONE, "value": "0x1", "nonce": nonce, "maxPriorityFeePerGas": tip});
    rpc(net, node, "eth_sendTransaction", json!([payment]))
}

fn receipt(net: &Net, node: &str, hash: &Value) -> Value {
    let ask = || rpc(net, node, "eth_getTransactionReceipt", json!([hash]));
    wait_until("the receipt", || ask().is_object());
    ask()
}

#[test]
fn a_hundred_with_rising_fees_run_in_nonce_order_though_their_proposer_crashes_midway() {
    let net = Net::up("--n 4 --proposers 2 --app evm --load 0");
    receipt(&net, "v0", &pay(&net, "v0", 0));
    assert!(net.post("v0", "/", "{}".to_string()).1.to_string().contains("JSON-RPC at /rpc"));
    let accepted = |name: &&str| net.get(name, "/status")["accepted"].as_u64().unwrap();
    let mut proposers = ["p0", "p1"];
    proposers.sort_by_key(accepted);
    let [other, theirs] = proposers;
    // What it takes from here on stays with it, so those that follow would find a gap.
    net.run(&format!("fault partition {theirs} v0,v1,v2,v3,{other}")).exits(0);
    let mut hashes: Vec<Value> = (1..=50).map(|nonce| pay(&net, "v0", nonce)).collect();
    wait_until("the proposer has some", || accepted(&theirs) > 1);
    net.run(&format!("fault crash {theirs}")).exits(0);
    hashes.extend((51..=100).map(|nonce| pay(&net, "v0", nonce)));
    let place = |hash| {
        let receipt = receipt(&net, "v2", hash);
        assert_eq!(receipt["status"], "0x1");
        (number(&receipt["blockNumber"]), number(&receipt["transactionIndex"]))
    };
    assert!(hashes.iter().map(place).is_sorted());
    // The proposer comes back with its old copies, and none of them runs.
    net.run(&format!("fault restart {theirs}")).exits(0);
    net.run("fault heal").exits(0);
    net.run(&format!(r#"tx send {{"from":"dev1","to":"dev2"}} --via {theirs} --wait"#)).exits(0);
    assert_eq!(number(&rpc(&net, "v1", "eth_getBalance", json!([SOMEONE]))), 101);
    assert!(property(&net.passes(), "execution")["checked"].as_u64() > Some(101));
}

#[test]
fn the_genesis_follows_app_config_and_tx_send_numbers_and_seals() {
    let net = Net::new();
    net.write(
        "net.toml",
        format!("n = 1\napp = 'evm'\nsealed = 'optional'\n[app_config]\nchain_id = 7\naccounts.{SOMEONE}.balance = '1 gwei'"),
    );
    net.run("up --detach --load 0 --config net.toml").exits(0).says("chain id: 7").says(DEV0);
    let url = format!("{}/rpc", net.node("v0")["http"].as_str().unwrap());
    assert_eq!(net.run("status --json").json()["rpc"]["urls"], json!([url]));
    for seal in ["", " --seal"] {
        let line = format!(r#"tx send {{"from":"dev0","to":"{SOMEONE}","value":5}} --wait{seal}"#);
        net.run(&line).exits(0).says("used 21000 gas");
    }
    assert_eq!(number(&rpc(&net, "v0", "eth_getBalance", json!([SOMEONE]))), 1_000_000_010);
    net.run(r#"tx send {"from":"dev0","to":"token"} --wait"#).exits(1).says("execution reverted");
    net.run(r#"tx send {"from":"dev0","to":"dev1","nonce":0} --wait"#)
        .exits(1)
        .says("nonce too low");
    net.run(r#"tx send {"from":"alice","to":"dev1"}"#).exits(2).says("use dev0 to dev9");
    net.run("fault load --rate 5 --mix erc21=1").exits(2).says("did you mean \"erc20\"");
    let (status, refusal) = net.post("p0", "/tx", r#"{"from":"dev0","to":"dev1"}"#);
    assert!(status == 400 && refusal["error"].as_str().unwrap().contains("`nonce` is missing"));
    net.passes();
    net.run("up --set app_config=chain_id=8").exits(2).says("has another app_config");
    net.run("up --fresh --app evm --set format=1").exits(2).says("needs the block times");
    net.run("up --fresh --set app_config=a=1").exits(2).says("\"ledger\" has no settings");
}

#[test]
fn receipts_outlive_a_crash_after_a_snapshot_and_a_damaged_file_is_named() {
    let net = Net::up("--n 1 --proposers 1 --app evm --load 0 --set snapshot_interval=5");
    let hash = pay(&net, "v0", 0);
    let before = receipt(&net, "v0", &hash);
    let snapshots = net.count("v0", "snapshot");
    wait_until("two more snapshots", || net.count("v0", "snapshot") >= snapshots + 2);
    net.run("fault crash v0").exits(0);
    net.run("fault restart v0").exits(0);
    assert_eq!(net.count("v0", "resumed"), 1);
    assert_eq!(rpc(&net, "v0", "eth_getTransactionReceipt", json!([hash])), before);
    net.passes();
    std::fs::write(net.home("v0").join("service.db"), [7; 5000]).unwrap();
    net.run("up --detach").exits(3).says("service.db").says("if you delete this file");
}

#[test]
fn a_wiped_validator_serves_the_state_from_its_peers_and_says_what_is_pruned() {
    let net = Net::up("--n 4 --proposers 1 --app evm --load 20 --retain 6");
    receipt(&net, "v0", &pay(&net, "v0", 0));
    let first =
        |node| answer(&net, node, "eth_getBlockByNumber", json!(["0x1"]))["error"]["code"].take();
    wait_until("block 1 is pruned", || ["v0", "v1", "v2"].map(first) == [4444; 3]);
    net.run("fault wipe v3").exits(0);
    wait_until("state sync", || net.count("v3", "state_synced") > 0);
    wait_until("the balance", || rpc(&net, "v3", "eth_getBalance", json!([SOMEONE])) == "0x1");
    assert_eq!(first("v3"), 4444);
    let hash = pay(&net, "v3", 1);
    assert_eq!(receipt(&net, "v3", &hash)["status"], "0x1");
    net.passes();
}
