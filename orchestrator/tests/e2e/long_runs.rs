//! Snapshots, pruning, the running audit, idle chains and the watch on the disk, on real processes.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};

use crate::support::{Net, property, wait_until};

const PRUNED: &str = "--retain 8 --block-time 30ms --proposers 1";

fn oldest(net: &Net, node: &str) -> u64 {
    net.get(node, "/status")["oldest_height"].as_u64().unwrap_or(0)
}

/// The files in a node's home whose names begin with `prefix`, by the number that follows it.
pub fn numbered_files(net: &Net, node: &str, prefix: &str) -> Vec<PathBuf> {
    let numbered = |path: PathBuf| {
        let rest = path.file_name()?.to_str()?.strip_prefix(prefix)?;
        Some((rest.split('.').next()?.parse::<u64>().ok()?, path))
    };
    let home = fs::read_dir(net.file("nodes").join(node)).unwrap();
    let mut files: Vec<_> = home.filter_map(|entry| numbered(entry.unwrap().path())).collect();
    files.sort();
    files.into_iter().map(|(_, path)| path).collect()
}

fn flip_last_byte(path: &PathBuf) {
    let mut bytes = fs::read(path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn what_is_pruned_is_a_410_and_the_verdict_still_covers_it_after_a_resumption() {
    let net = Net::up(PRUNED);
    let sent = net.run("tx transfer alice bob 7 --wait --json").exits(0).json();
    let (hash, height) = (sent["hash"].as_str().unwrap(), sent["height"].as_u64().unwrap());
    let balance = net.get("v0", "/accounts/bob")["balance"].clone();
    wait_until("the transfer's height is pruned", || oldest(&net, "v0") > height);
    for path in [format!("/blocks/{height}"), format!("/tx/{hash}")] {
        let (code, body) = Net::answer(net.request("GET", "v0", &path));
        let kept = body["oldest_height"].as_u64().unwrap();
        assert!(code == 410 && kept > height, "{body}");
        assert!(body["error"].as_str().unwrap().ends_with(&format!("kept is {kept}")), "{body}");
    }
    let code =
        |query: &str| Net::answer(net.request("GET", "v0", &format!("/tx/{hash}?{query}"))).0;
    assert_eq!([code("since=1000000"), code("since=soon")], [404, 400]);
    wait_until("the proposer prunes", || net.count("p0", "pruned") > 0);
    let status = net.run("status --json").exits(0).json();
    assert!(status["disk"]["bytes"].as_u64() > Some(0) && status["disk"]["bytes_per_s"].is_u64());
    assert!(status["audit"]["height"].as_u64() >= Some(height), "{}", status["audit"]);
    net.run("status").exits(0).says("the run takes").says("are pruned");
    let first = net.passes();
    assert!(first["read_from"].as_u64() > Some(height), "{first}");
    assert_eq!(property(&first, "agreement")["checked"], first["heights"]);
    net.run("audit").exits(0).says("were audited while the chain ran");
    net.run("report").exits(0);
    assert!(fs::read_to_string(net.file("report.html")).unwrap().contains("were read again"));

    net.run("up --detach").exits(0);
    assert_eq!(
        (net.count("v0", "resumed"), &net.get("v0", "/accounts/bob")["balance"]),
        (1, &balance)
    );
    wait_until("pruning goes on", || Some(oldest(&net, "v0")) > first["heights"].as_u64());
    let second = net.passes();
    assert_eq!(property(&second, "agreement")["checked"], second["heights"]);
    assert_eq!(property(&second, "snapshots")["verdict"], "pass");

    net.run("up --detach --fresh").exits(0);
    assert_eq!(numbered_files(&net, "v0", "decisions.log."), Vec::<PathBuf>::new());
    assert_eq!(net.passes()["read_from"], 1);
}

#[test]
fn a_damaged_snapshot_falls_back_to_an_older_one_and_then_to_peers() {
    let net = Net::up(PRUNED);
    wait_until("v0 prunes", || oldest(&net, "v0") > 1);
    net.run("fault stop v0").exits(0);
    flip_last_byte(numbered_files(&net, "v0", "snapshot.").last().unwrap());
    net.run("fault restart v0").exits(0);
    assert_eq!([net.count("v0", "damaged_snapshot"), net.count("v0", "resumed")], [1, 1]);

    net.run("fault expect-caught-up").exits(0);
    net.run("fault stop v0").exits(0);
    numbered_files(&net, "v0", "snapshot.").iter().for_each(|it| fs::write(it, "junk").unwrap());
    net.run("fault restart v0").exits(0);
    wait_until("v0 fetches a snapshot", || net.count("v0", "state_synced") > 0);
    assert_eq!(net.count("v0", "resumed"), 0);
    wait_until("v0 assembles", || net.count("v0", "assembled") > 0);
    net.passes();
}

const FORK: &str = "fault partition v0,v2,v3,p0 v1,v2-twin,v3-twin";

/// A chain that prunes, with enough twins for a fork.
fn twinned() -> Net {
    let net = Net::up("--retain 4 --block-time 30ms --proposers 1");
    wait_until("v0 prunes", || oldest(&net, "v0") > 1);
    // The twins need a snapshot too, and take it before the sides part.
    net.run("fault twin v2,v3").exits(0);
    wait_until("the twins catch up", || {
        ["v2-twin", "v3-twin"].iter().all(|it| net.count(it, "state_synced") > 0)
    });
    net
}

/// Checks that a fork shows and stops the pruning, and returns the final audit.
fn audit_of_fork(net: &Net) -> Value {
    let running = || net.get("orchestrator", "/status")["audit"].clone();
    wait_until("the running audit finds the fork", || running()["violation"].is_string());
    let judged = running()["height"].as_u64().unwrap();
    net.run("status").exits(0).says("FAIL agreement");
    assert!(
        net.get("orchestrator", "/view/live")["tiles"].as_str().unwrap().contains("FAIL agreement")
    );
    let later = judged.max(net.height("v0")) + 30;
    wait_until("many more heights pass", || net.height("v0").min(net.height("v1")) > later);
    net.run("down");
    let audit = net.run("audit --json").exits(1).json();
    let read_from = audit["read_from"].as_u64().unwrap();
    assert!((2..=judged + 1).contains(&read_from), "{judged} {audit}");
    // Only a side that trails can have forked below that, where it is compared with the checkpoint.
    let violations = property(&audit, "agreement")["violations"].as_array().unwrap().clone();
    assert!(!violations.is_empty(), "{audit}");
    for violation in violations {
        let is_late = violation["message"].as_str().unwrap().contains("caught up with");
        assert!(is_late || violation["height"].as_u64() >= Some(read_from), "{audit}");
    }
    audit
}

#[test]
fn a_fork_shows_while_the_chain_runs_and_nothing_more_is_pruned() {
    let net = twinned();
    net.run(FORK).exits(0);
    audit_of_fork(&net);
}

#[test]
fn a_fork_shows_though_the_other_side_has_pruned_its_height() {
    let net = twinned();
    net.run("fault partition v0,v2,v3,p0,v2-twin,v3-twin v1 --id lone").exits(0);
    net.run(FORK).exits(0);
    // The heights that were under way may still be common to both sides.
    let parted = net.height("v0") + 8;
    wait_until("v0 prunes where the sides parted", || oldest(&net, "v0") > parted);
    net.run("fault heal lone").exits(0);
    let audit = audit_of_fork(&net);
    let first = &property(&audit, "agreement")["violations"][0];
    assert!(first["height"].as_u64() < audit["read_from"].as_u64(), "{audit}");
}

#[test]
fn an_idle_chain_stands_still_until_a_transaction_comes() {
    let net = Net::up("--load 0 --idle-block-time 1h");
    for _ in 0..2 {
        let is_waiting = || net.get("v0", "/consensus")["block_time_ms"] == json!(3_600_000);
        wait_until("the chain is idle", is_waiting);
        net.run("tx transfer alice bob 1 --wait").exits(0);
    }
    net.run("fault restart v1 --set idle_block_time=1s").exits(0);
    net.passes();
    assert!(!net.output(".amp-testnet/nodes/v0/faults.json").contains("awake"));
}

#[test]
fn a_testnet_stops_before_its_disk_fills_and_its_logs_stay_whole() {
    let net = Net::up("--proposers 1");
    net.wait_for_payloads(3);
    let before = net.passes();
    net.run("up --set min_free_mb=1000000000000")
        .exits(3)
        .says("warning: the disk is filling up")
        .says("stopped before its disk filled");
    let audit = net.run("audit --json").exits(3).json();
    assert!(audit["heights"].as_u64() >= before["heights"].as_u64());
    assert_eq!(property(&audit, "execution")["verdict"], "pass");
    net.run("up --detach --set min_free_mb=0").exits(0);
    net.passes();
}

#[test]
fn settings_that_the_chain_cannot_have_are_refused_with_the_reason() {
    let net = Net::new();
    for (flags, reason) in [
        ("--retain 5 --set format=1", "`retain` needs format 2"),
        ("--idle-block-time 1s --set format=1", "`idle_block_time` needs format 2"),
        ("--retain 5 --set snapshot_interval=0", "this chain has snapshot_interval = 0"),
        ("--set payload_lifetime=3", "is 16 to 10000 heights"),
        ("--set payload_lifetime=50 --set fifo=true", "does not go with fifo"),
        ("--retain 18446744073709551615", "at most 1000000000 heights"),
        ("--set stripe_bytes=4096 --set format=1", "`stripe_bytes` needs format 2"),
        ("--set stripe_bytes=0", "stripe_bytes is 1024 to 1048576"),
        ("--idle-block-time 2h", "idle_block_time is 0ms to 1h"),
    ] {
        net.run(&format!("up {flags}")).exits(2).says(reason);
    }
    for (script, reason) in [
        ("testnet = { format = 1 }\nstep = [{ do = 'wipe', node = 'v0' }]", "needs format 2"),
        (
            "step = [{ do = 'wipe', node = ['v0', 'v1', 'v2', 'v3'] }]",
            "no validator with the chain",
        ),
        ("step = [{ do = 'wipe', node = 'p0' }]", "is a proposer"),
        ("step = [{ do = 'byzantine', node = 'v0', behavior = 'false-snapshot' }]", "retain = 0"),
    ] {
        net.write("case.toml", script);
        net.run("run case.toml").exits(2).says(reason);
    }
}
