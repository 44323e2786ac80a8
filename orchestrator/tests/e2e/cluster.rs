//! A testnet's ordinary life.

use std::{collections::BTreeSet, fs, io::BufRead};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Net, property, repository, signal, wait_until};

fn passes_under_load(net: &Net) {
    net.wait_for_payloads(10);
    let audit = net.passes();
    for it in audit["properties"].as_array().unwrap() {
        if ["accountability", "handoff", "secrecy", "snapshots"]
            .iter()
            .any(|name| it["name"] == *name)
        {
            assert_eq!(it["verdict"], "inconclusive");
        } else {
            assert!(it["verdict"] == "pass" && it["checked"].as_u64() > Some(0), "{it}");
        }
    }
}

#[test]
fn testnets_of_each_size_pass_the_audit() {
    for n in [1, 4, 5, 16] {
        passes_under_load(&Net::up(&format!("--n {n}")));
    }
}

#[test]
fn weighted_and_sparse_testnets_pass_the_audit() {
    for (file, peers_of_v2) in [("weighted", 7), ("ring", 3), ("random", 2)] {
        let net = Net::new();
        fs::copy(repository(&format!("testnets/{file}.toml")), net.path("net.toml")).unwrap();
        net.run("up --detach --config net.toml").exits(0);
        wait_until("v2 has its links", || {
            net.get("v2", "/status")["peers"].as_array().unwrap().len() >= peers_of_v2
        });
        passes_under_load(&net);
    }
}

#[test]
fn explicit_links_are_the_only_links() {
    let net = Net::new();
    net.write(
        "net.toml",
        r#"proposers = 1
        links = [["v0", "v1"], ["v1", "v2"], ["v2", "v3"], ["p0", "v3"]]"#,
    );
    net.run("up --detach --config net.toml").exits(0);
    net.wait_for_payloads(3);
    assert_eq!(net.get("v0", "/status")["peers"], json!(["v1"]));
    assert_eq!(net.get("p0", "/status")["peers"], json!(["v3"]));
    passes_under_load(&net);
}

#[test]
fn seven_validators_finalize_several_proposers_payloads_and_ctrl_c_prints_the_audit() {
    let net = Net::new();
    let mut up = net.spawn("up", "up --n 7 --f 2 --json");
    wait_until("the table is shown", || net.output("up.err").contains("NODE"));
    let pids: BTreeSet<u64> = (0..7).map(|index| net.pid(&format!("v{index}"))).collect();
    assert_eq!(pids.len(), 7);
    wait_until("a block holds payloads of several proposers", || {
        let proposers = net.get("v6", "/blocks/latest")["proposers"].clone();
        proposers.as_array().unwrap().iter().any(|it| *it != proposers[0])
    });
    signal(up.0.id().into(), Signal::SIGINT);
    assert_eq!(up.0.wait().unwrap().code(), Some(0), "{}", net.output("up.out"));
    let audit = serde_json::from_str(&net.output("up.out")).unwrap();
    assert!(property(&audit, "bounded-inclusion")["checked"].as_u64() > Some(0));
    for line in net.run("logs").exits(0).stdout.lines() {
        assert!(line.contains("started") || line.contains("stopped"), "all is well, yet: {line}");
    }
}

#[test]
fn a_transfer_changes_the_balance_at_every_validator_and_can_be_traced() {
    let net = Net::up("--load 0");
    let before = net.get("v0", "/accounts/bob")["balance"].as_u64().unwrap();
    let receipt =
        net.run("tx transfer alice bob 5 --fee 40 --via p1 --wait --json").exits(0).json();
    for validator in ["v0", "v1", "v2", "v3"] {
        wait_until("the validator has the transfer", || {
            net.get(validator, "/accounts/bob")["balance"] == before + 5
        });
        assert_eq!(net.get(validator, "/accounts/alice")["balance"], before - 45);
    }
    let block = net.get("v3", &format!("/blocks/{}", receipt["height"]));
    let (hash, id) = (&receipt["hash"], &receipt["payload"]);
    assert_eq!(
        block["txs"],
        json!([{"hash": hash, "payload": id, "priority_fee": 40, "gas": 21, "status": "ok"}])
    );
    let votes = block["certificate"]["votes"].as_array().unwrap();
    assert!(votes.iter().filter(|vote| vote["extension"] == json!([id])).count() > 1);
    let payload = net.get("v2", &format!("/payloads/{}", id.as_str().unwrap()));
    assert_eq!((&payload["status"], &payload["proposer"]), (&json!("finalized"), &json!("p1")));
    assert_eq!(net.get("v0", "/blocks/1")["certificate"], json!(null));

    net.run("tx swap alice coin 1000 --wait").exits(0).says("received 996");
    net.run("tx swap alice coin 1000 --min-out 1000 --wait").exits(1).says("slippage");
    net.run("tx transfer alice nobody 1").exits(2).says("no account is named \"nobody\"");
}

#[test]
fn a_node_gives_metrics_events_and_a_description_of_its_routes() {
    let net = Net::up("--n 1 --set log_format=json");
    let metrics = net.request("GET", "v0", "/metrics").send().unwrap().text().unwrap();
    assert!(
        metrics.lines().any(|it| it.starts_with("amp_finalized_height ") && !it.ends_with(" 0"))
    );
    let events = std::io::BufReader::new(net.request("GET", "v0", "/events").send().unwrap());
    let data = events.lines().find_map(|line| Some(line.ok()?.strip_prefix("data: ")?.to_owned()));
    let event: serde_json::Value = serde_json::from_str(&data.unwrap()).unwrap();
    assert_eq!(net.get("v0", &format!("/blocks/{}", event["height"]))["hash"], event["hash"]);
    assert!(net.get("p0", "/openapi.json")["paths"]["/tx"]["post"].is_object());
    assert_eq!(net.run("logs v0").exits(0).json()["message"], "started");
    assert_eq!(
        net.run("audit --json").exits(0).json()["verdict"],
        "pass",
        "a live audit judges safety"
    );
}

#[test]
fn a_killed_validator_that_is_started_by_hand_catches_up_and_assembles() {
    let net = Net::up("");
    let (address, height) = (net.node("v2")["http"].clone(), net.height("v2"));
    signal(net.pid("v2"), Signal::SIGKILL);
    wait_until("the chain has gone on", || net.height("v0") > height + 5 && !net.is_running("v2"));
    let mut node = net.spawn("v2", "node --home .amp-testnet/nodes/v2");
    wait_until("v2 has assembled a block", || {
        net.count("v2", "synced") > 0 && net.count("v2", "assembled") > 0
    });
    wait_until("cluster.json has its pid", || net.node("v2")["pid"] == node.0.id());
    assert_eq!(net.node("v2")["http"], address);
    assert_eq!(net.passes()["notes"], json!(["v2 was killed by SIGKILL, and was started again"]));
    assert_eq!(node.0.wait().unwrap().code(), Some(0));
}

#[test]
fn down_then_up_resumes_the_same_chain() {
    let net = Net::up("--n 5");
    net.run("tx transfer alice bob 5 --wait").exits(0);
    let (block, bob) = (net.get("v0", "/blocks/latest"), net.get("v0", "/accounts/bob"));
    let heights = net.passes()["heights"].as_u64().unwrap();
    assert_eq!(net.run("status --json").exits(0).json()["running"], false);
    net.run("up --detach").exits(0);
    assert!(net.height("v4") > heights);
    assert_eq!(net.get("v4", &format!("/blocks/{}", block["height"]))["hash"], block["hash"]);
    assert_eq!(net.get("v4", "/accounts/bob")["balance"], bob["balance"]);
    net.passes();
}

#[test]
fn a_run_in_which_a_node_died_does_not_pass() {
    let net = Net::new();
    let mut up = net.spawn("up", "up");
    wait_until("the table is shown", || net.output("up.err").contains("NODE"));
    signal(net.pid("v1"), Signal::SIGKILL);
    wait_until("the death is noticed", || {
        net.output("up.err").contains("v1 was killed by SIGKILL")
    });
    net.run("down").exits(0);
    assert_eq!(up.0.wait().unwrap().code(), Some(3));
    net.run("audit").exits(3).says("cannot pass: v1 was killed by SIGKILL");
}

#[test]
fn nodes_started_by_hand_in_reverse_order_find_each_other() {
    let net = Net::new();
    net.run("init --proposers 1").exits(0);
    let start = |name: &str| {
        let process = net.spawn(name, &format!("node --home .amp-testnet/nodes/{name}"));
        wait_until("the node is ready", || net.get(name, "/health")["ready"] == true);
        process
    };
    let _nodes = ["p0", "v3", "v2", "v1", "v0"].map(start);
    net.run("node --home .amp-testnet/nodes/v0").exits(2).says("running in this home already");
    wait_until("p0 follows the chain", || net.get("p0", "/status")["followed_height"].is_u64());
    net.run("tx transfer alice bob 1 --wait").exits(0);
    assert!(property(&net.passes(), "ordering")["checked"].as_u64() > Some(0));
}
