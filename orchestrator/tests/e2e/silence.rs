//! Processes that are there and say nothing: one node, the orchestrator, or all at once.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::unix::process::CommandExt,
    time::{Duration, Instant, SystemTime},
};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::{
    processes::{SMALL, pids_in},
    support::{Net, signal, wait_until},
};

fn states(net: &Net) -> Vec<Value> {
    let status = net.run("status --json").exits(0).json();
    status["nodes"].as_array().unwrap().iter().map(|node| node["state"].clone()).collect()
}

/// Changes `cluster.json` while `body` runs. The orchestrator writes it only when a node starts or
/// ends.
fn with_cluster_file(net: &Net, change: impl FnOnce(&mut Value), body: impl FnOnce()) {
    let (whole, mut changed) = (net.cluster(), net.cluster());
    change(&mut changed);
    let write = |it: &Value| amp_nodes::home::write_json(&net.file("cluster.json"), it).unwrap();
    write(&changed);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
    write(&whole);
    outcome.unwrap();
}

#[test]
fn a_transaction_goes_round_a_silent_proposer_and_a_silent_validator() {
    let net = Net::up("--proposers 2 --load 0");
    net.run("fault pause v3,p0").exits(0);
    let goes_round = || {
        let receipt = net.run("tx transfer alice bob 1 --wait --json").exits(0).json();
        assert_eq!(receipt["via"], "p1");
        assert!(!receipt["validators"].as_array().unwrap().contains(&json!("v3")));
        net.run("tx transfer alice bob 1 --via p0 --timeout 1s")
            .exits(3)
            .says("nothing was sent: p0");
        let states = states(&net);
        assert!(states[3] != "down" && states[3] != "running", "{states:?}");
    };
    goes_round();
    // Without their pids, nothing tells the two from nodes that hang.
    with_cluster_file(
        &net,
        |it| [3, 4].iter().for_each(|k| it["nodes"][k]["pid"] = json!(null)),
        goes_round,
    );
    net.run("fault resume p0").exits(0);
    assert_eq!(net.get("p0", "/status")["accepted"], 0);
    net.passes();
}

#[test]
fn a_wait_that_times_out_says_what_it_knows() {
    let net = Net::up("--n 2 --proposers 1 --load 0");
    net.run("fault pause v1").exits(0);
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in server.incoming().flatten() {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let body = json!({"stalled": {"for_ms": 9000, "cause": "v1 is paused"}});
            let _ = write!(stream, "HTTP/1.0 200 OK\r\n\r\n{body}");
        }
    });
    let wait = || net.run("tx transfer alice bob 1 --wait --timeout 4s").exits(3);
    with_cluster_file(
        &net,
        |it| it["orchestrator"]["http"] = url.into(),
        || drop(wait().says("is not finalized after 4s\n  v1 is paused")),
    );
    net.run("fault pause v0").exits(0);
    wait().says("no validator answered within 4s");
}

#[cfg(target_os = "linux")]
#[test]
fn steps_go_on_past_a_node_stopped_from_outside_which_gets_its_faults_when_it_wakes() {
    // The long timeout keeps the node from being declared frozen, however slow the machine is.
    let net = Net::up("--proposers 2 --n 1 --load 0 --set propose_timeout=1m");
    let pid = net.pid("p1");
    signal(pid, Signal::SIGSTOP);
    net.run("fault delay 1ms --id slow").exits(0);
    net.run("fault expect-progress 2").exits(0);
    net.run("fault disk p1").exits(3).says(&format!("p1: process {pid} is stopped"));
    assert_eq!(states(&net)[2], "silent");
    net.run("logs p1").exits(0).says("started");
    signal(pid, Signal::SIGCONT);
    wait_until("p1 has the fault", || net.get("p1", "/status")["faults"][0]["id"] == "slow");
    signal(pid, Signal::SIGSTOP);
    net.passes();
}

#[cfg(target_os = "linux")]
#[test]
fn a_stopped_orchestrator_is_named_by_the_commands_that_need_it_and_holds_up_no_other() {
    let net = Net::up(SMALL);
    let pid = net.pid("orchestrator");
    signal(pid, Signal::SIGSTOP);
    let ran = ["status", "tx transfer alice bob 1 --wait", "logs", "fault crash v0", "down"]
        .map(|line| net.run(line));
    signal(pid, Signal::SIGCONT);
    let [status, tx, logs, fault, down] = ran;
    status.exits(0).says("2 of 2 nodes are running");
    tx.exits(0);
    logs.exits(0);
    fault.exits(3).says(&format!("kill -CONT {pid}"));
    down.exits(3).says(&format!("kill -CONT {pid}"));
    // Neither command is carried out behind the user's back.
    net.run("fault expect-progress 2 v0").exits(0);
    net.passes();
}

#[test]
fn a_script_passes_though_every_process_was_stopped_for_longer_than_its_deadlines() {
    // Longer than `within`, and than the silence after which a node counts as frozen.
    const STOP: Duration = Duration::from_secs(23);
    let net = Net::new();
    net.write(
        "s.toml",
        "testnet = {n = 1, proposers = 1, propose_timeout = '50ms'}
        step = [{do = 'heal'}, {do = 'expect-progress', heights = 20, within = '20s'}]",
    );
    let mut run = net.start(&mut net.command("run s.toml --dir runs"));
    net.wait_until_said("healed");
    let pids = pids_in(&net.path("runs/s"));
    pids.iter().rev().for_each(|pid| signal(*pid, Signal::SIGSTOP));
    std::thread::sleep(STOP);
    let woken_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    pids.iter().for_each(|pid| signal(*pid, Signal::SIGCONT));
    assert_eq!(run.exit_code(), Some(0), "{}", net.output("said"));
    let journal = fs::read_to_string(net.path("runs/s/journal.jsonl")).unwrap();
    let last: Value = serde_json::from_str(journal.lines().last().unwrap()).unwrap();
    assert!(last["ms"].as_u64() > Some(woken_ms - 1000), "the journal is behind the wall clock");
}

#[test]
fn the_time_after_ctrl_z_is_no_part_of_the_duration() {
    const DURATION: Duration = Duration::from_secs(4);
    let (net, began) = (Net::new(), Instant::now());
    // The kernel does not suspend a process group that no shell could bring back.
    let mut up = net.start(net.command(&format!("up {SMALL} --duration 4s")).process_group(0));
    net.wait_until_said("NODE");
    signal(up.pid(), Signal::SIGTSTP);
    std::thread::sleep(DURATION);
    signal(up.pid(), Signal::SIGCONT);
    assert_eq!(up.exit_code(), Some(0), "{}", net.output("said"));
    assert!(began.elapsed() > 2 * DURATION - Duration::from_millis(500));
}
