//! Crashes of nodes and of the orchestrator, and the files that they leave.

use std::{fs, net::TcpListener};

use amp::types::{ConsensusMessage, Step, WalEntry, WalEvent};
use amp_nodes::store::{Disk, Log, SIGNED, WAL, log};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Net, property, signal, wait_until};

const NODES: [&str; 5] = ["v0", "v1", "v2", "v3", "p0"];

fn signed_by(net: &Net, node: &str) -> Vec<ConsensusMessage> {
    let log = Log::open(&Disk::read_only(&net.file("nodes").join(node)), &SIGNED).unwrap();
    log.reader().map(|entry| entry.unwrap().record).collect()
}

#[test]
fn a_transaction_that_got_a_202_outlives_its_proposer() {
    // The long interval keeps the transaction out of any payload until the proposer is dead.
    let net = Net::up("--load 0 --proposers 1 --set payload_interval=1h");
    for crash in ["fault crash p0", "fault crash p0 --power-loss"] {
        let hash = net.run("tx transfer alice bob 1 --json").exits(0).json()["hash"].clone();
        assert_eq!(net.get("p0", "/status")["queued"], 1);
        net.run(crash).exits(0);
        net.run("fault restart p0").exits(0);
        let path = format!("/tx/{}", hash.as_str().unwrap());
        wait_until("it is finalized", || net.get("v1", &path)["status"] == "ok");
    }
    assert_eq!(property(&net.passes(), "delivery")["checked"], 2);
}

#[test]
fn the_audit_notices_a_proposer_that_forgets_what_it_acknowledged() {
    let net = Net::up("--proposers 1 --set payload_interval=1h");
    wait_until("p0 has answered some batches", || {
        net.get("p0", "/status")["accepted"].as_u64() > Some(50)
    });
    net.run("fault crash p0").exits(0);
    let log = fs::File::options().write(true).open(net.file("nodes/p0/proposer.log")).unwrap();
    log.set_len(amp_nodes::store::log::START).unwrap();
    net.run("down").exits(0);
    net.run("audit").exits(1).says("FAIL delivery").says("a 202, and has lost it");
}

#[test]
fn a_validator_killed_just_after_it_signs_sends_the_same_message_again() {
    let net = Net::up("--proposers 1");
    for (point, step) in
        [("proposal", Step::Propose), ("prevote", Step::Prevote), ("precommit", Step::Precommit)]
    {
        net.run(&format!("fault crash v1 --after {point}")).exits(0);
        let before = signed_by(&net, "v1");
        assert_eq!(before.last().unwrap().author().unwrap().1, step);
        // It hears nothing, so all that it sends comes from its WAL.
        net.run("fault cut --to v1").exits(0);
        net.run("fault restart v1").exits(0);
        wait_until("it has replayed its WAL", || net.count("v1", "replayed") == 1);
        assert_eq!(net.count("v1", "passive"), 0);
        let slot = |it: &ConsensusMessage| (it.height(), it.round(), it.author());
        let after = signed_by(&net, "v1");
        assert!(after.starts_with(&before));
        assert!(
            after[before.len()..].iter().all(|new| before.iter().all(|old| slot(old) != slot(new)))
        );
        net.run("fault heal").exits(0);
    }
    net.passes();
}

#[test]
fn a_torn_last_record_is_repaired_and_logged_and_both_restarts_work() {
    let net = Net::up("--proposers 1");
    wait_until("v2 has a chain", || {
        net.get("v2", "/status")["finalized_payloads"].as_u64() > Some(2)
    });
    let logs = ["wal.log", "signed.log", "decisions.log", "payloads.log", "blocks.log"];
    for (log, cut) in logs.into_iter().zip([1, 7, 33, 19, 50]) {
        net.run("fault crash v2 --after precommit").exits(0);
        let file = fs::File::options().write(true).open(net.file("nodes/v2").join(log)).unwrap();
        file.set_len(file.metadata().unwrap().len() - cut).unwrap();
        net.run("fault restart v2").exits(0);
        net.run("fault restart v2").exits(0);
        net.run("fault expect-progress 1 v2").exits(0);
    }
    let said = net.run("logs v2").stdout;
    for log in logs {
        assert_eq!(
            said.lines().filter(|it| it.contains("repaired a torn") && it.contains(log)).count(),
            1,
            "{said}"
        );
    }
    net.passes();
}

fn edit(net: &Net, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(net.file(file)).unwrap();
    change(&mut bytes);
    fs::write(net.file(file), bytes).unwrap();
}

#[test]
fn sectors_that_a_power_loss_left_as_zeros_are_repaired() {
    let net = Net::up("--proposers 1 --block-time 20ms");
    let size = |log: &str| fs::metadata(net.file("nodes/v2").join(log)).unwrap().len();
    wait_until("v2 has some pages of blocks", || size("blocks.log") > 4 * 4096);
    net.run("fault crash v2 --after precommit").exits(0);
    let before = signed_by(&net, "v2");

    // A last header seldom lies across a sector's edge, so the WAL hears old news until one does.
    let wal = Log::open(&Disk::at(&net.file("nodes/v2")), &WAL).unwrap();
    let events = [WalEvent::TimedOut(0, Step::Propose), WalEvent::Heard(before[0].clone())];
    let mut unsynced = events.into_iter().cycle().map(|event| WalEntry { height: 0, event });
    let mut append = || wal.append(&unsynced.next().unwrap(), Default::default()).unwrap();
    let last = (0..2000).map(|_| append()).find(|offset| offset % 512 > 496).unwrap();
    edit(&net, "nodes/v2/wal.log", |bytes| bytes[last.next_multiple_of(512) as usize..].fill(0));
    edit(&net, "nodes/v2/blocks.log", |bytes| {
        let page = (bytes.len() / 4096 - 2) * 4096;
        bytes[page..page + 4096].fill(0);
    });
    edit(&net, "nodes/v2/signed.log", |bytes| bytes[log::START as usize..512].fill(0));

    net.run("fault restart v2").exits(0);
    net.run("fault expect-progress 2 v2").exits(0);
    assert!(signed_by(&net, "v2").starts_with(&before));
    let said = net.run("logs v2").stdout;
    for log in ["wal.log", "blocks.log", "signed.log"] {
        assert!(said.lines().any(|it| it.contains("repaired") && it.contains(log)), "{said}");
    }
    net.passes();
}

#[test]
fn a_zeroed_sector_in_what_was_synced_stops_the_node_before_it_signs() {
    let net = Net::up("--proposers 1 --block-time 20ms");
    net.wait_for_payloads(10);
    net.run("fault crash v2 --after precommit").exits(0);
    net.run("fault crash p0").exits(0);
    let signed = signed_by(&net, "v2");
    for (node, log) in
        [("v2", "wal.log"), ("v2", "decisions.log"), ("v2", "payloads.log"), ("p0", "proposer.log")]
    {
        let file = format!("nodes/{node}/{log}");
        let whole = fs::read(net.file(&file)).unwrap();
        edit(&net, &file, |bytes| bytes[512..1024].fill(0));
        let ran = net.run(&format!("node --home .amp-testnet/nodes/{node}")).exits(3);
        ran.says(&format!("{log}: damaged at offset")).says("had been synced");
        fs::write(net.file(&file), whole).unwrap();
    }
    assert_eq!(signed_by(&net, "v2"), signed);
}

#[test]
fn a_flipped_byte_in_the_wal_stops_the_node_before_it_signs() {
    let net = Net::up("--proposers 1");
    net.run("fault crash v2 --after precommit").exits(0);
    let (path, signed) = (net.file("nodes/v2/wal.log"), signed_by(&net, "v2"));
    let mut bytes = fs::read(&path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&path, &bytes).unwrap();
    net.run("node --home .amp-testnet/nodes/v2").exits(3).says("wal.log: damaged at offset");
    net.run("fault restart v2").exits(3).says("v2 exited with code 3").says("damaged at offset");
    assert_eq!((signed_by(&net, "v2"), fs::read(&path).unwrap()), (signed, bytes));
    net.run("down").exits(0);
    net.run("audit").exits(3).says("cannot pass: v2 exited");
    net.run("up --detach").exits(3).says("v2 exited with code 3");
    assert!(NODES.iter().all(|node| !net.is_running(node)));
}

#[test]
fn a_frozen_node_is_told_from_a_dead_one() {
    let net = Net::up("--proposers 1 --block-time 10ms --set propose_timeout=50ms");
    signal(net.pid("v3"), Signal::SIGSTOP);
    wait_until("the freeze is noticed", || {
        net.output(".amp-testnet/orchestrator.log").contains("v3 is frozen")
    });
    net.run("fault crash v0").exits(0);
    signal(net.pid("v3"), Signal::SIGKILL);
    wait_until("the death is noticed", || {
        net.output(".amp-testnet/orchestrator.log").contains("v3 was killed")
    });
}

#[test]
fn no_child_outlives_the_orchestrator_even_if_it_is_paused() {
    // Only Linux can tell a stopped process that its parent has been killed.
    let fatal = cfg!(target_os = "linux").then_some(Signal::SIGKILL);
    for ending in [Signal::SIGINT, Signal::SIGTERM].into_iter().chain(fatal) {
        let net = Net::new();
        let mut up = net.spawn("up", "up --proposers 1");
        wait_until("the table is shown", || net.output("up.err").contains("NODE"));
        net.run("fault pause v1").exits(0);
        signal(net.pid("v2"), Signal::SIGSTOP);
        signal(up.0.id().into(), ending);
        assert_eq!(
            up.0.wait().unwrap().success(),
            ending != Signal::SIGKILL,
            "{}",
            net.output("up.out")
        );
        wait_until("no node is left", || NODES.iter().all(|node| !net.is_running(node)));
        for address in NODES.map(|node| net.node(node)["p2p"].as_str().unwrap().to_owned()) {
            wait_until("the port is free", || TcpListener::bind(&address).is_ok());
        }
        assert_eq!(net.run("status --json").exits(0).json()["nodes"][1]["pid"], json!(null));
        net.run("audit").exits(if ending == Signal::SIGKILL { 3 } else { 0 });
    }
}

#[test]
fn an_orchestrator_killed_at_any_moment_leaves_whole_files() {
    let net = Net::new();
    // Each of these files appears at a later point of the first start. Later starts resume.
    let marks = [
        "orchestrator.lock",
        "testnet.json",
        "nodes/v2/key.json",
        "cluster.json",
        "nodes/v0/wal.log",
        "nodes/v3/faults.json",
    ];
    for mark in marks {
        let up = net.spawn("up", "up --proposers 1 --block-time 0ms --port 0");
        if mark.ends_with("faults.json") {
            wait_until("the table is shown", || {
                let said = net.output("up.err");
                assert!(!said.contains("error"), "{said}");
                said.contains("NODE")
            });
            net.run("fault loss 10").exits(0);
        }
        let end = std::time::Instant::now() + std::time::Duration::from_secs(120);
        while !net.file(mark).exists() {
            assert!(std::time::Instant::now() < end, "{}", net.output("up.err"));
            std::thread::yield_now();
        }
        drop(up);
        wait_until("no node is left", || NODES.iter().all(|node| !net.is_running(node)));
        for file in [
            "cluster.json",
            "testnet.json",
            "genesis.json",
            "nodes/v2/node.json",
            "nodes/v3/faults.json",
        ] {
            if let Ok(bytes) = fs::read(net.file(file)) {
                let json: serde_json::Value = serde_json::from_slice(&bytes).unwrap();
                assert!(json["format"].is_u64(), "{file}: {json}");
            }
        }
    }
    net.run("up --detach").exits(0);
    assert_eq!(net.get("v3", "/status")["faults"], json!([]), "a new start has no old faults");
    net.passes();
}

#[test]
fn the_wal_and_the_text_log_stay_small_while_the_chain_runs_or_is_partitioned() {
    let net = Net::up("--proposers 1 --load 0 --block-time 0ms");
    let size = |file: &str| fs::metadata(net.file("nodes/v0").join(file)).unwrap().len();
    let mut largest = 0;
    wait_until("the WAL has started over", || {
        largest = largest.max(size("wal.log"));
        size("wal.log") < largest
    });
    assert!(largest < amp_nodes::limits::WAL_BYTES + 64 * 1024, "{largest}");

    net.run("fault partition v0,v1 v2,v3").exits(0);
    let summaries =
        || net.get("v0", "/status")["counters"]["sent"]["summary"]["messages"].as_u64().unwrap();
    let start = summaries();
    wait_until("many timeouts have passed", || summaries() > start + 30);
    let sizes = [size("wal.log"), size("node.log")];
    wait_until("as many again have passed", || summaries() > start + 60);
    assert_eq!([size("wal.log"), size("node.log")], sizes);
    net.run("fault crash v0").exits(0);
    net.run("fault restart v0").exits(0);
    net.passes();
}
