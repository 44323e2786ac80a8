//! What a Unix program inherits: signals, descriptors, pipes, a working directory and a umask.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    os::unix::fs::PermissionsExt,
};

use nix::sys::signal::{SigSet, Signal};

use crate::{
    processes::{SMALL, pids_in, wait_until_ended},
    support::{Net, Process, signal, wait_until},
};

const ENDINGS: [Signal; 3] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM];

/// The orchestrator still takes steps, can stop a node, and learns how a node ended.
#[track_caller]
fn works(net: &Net) {
    net.run("fault expect-progress 2").exits(0);
    net.run("fault stop p0").exits(0).says("p0 stopped");
    net.run("fault restart p0").exits(0);
    net.run("fault crash p0").exits(0).says("p0 crashed");
}

#[test]
fn signals_that_are_ignored_stay_so_and_nodes_can_still_be_stopped() {
    for (flag, ready) in [("", "NODE"), ("--detach", "dashboard")] {
        let net = Net::new();
        let script = format!("trap '' HUP INT TERM CHLD; exec \"$AMP\" up {SMALL} {flag}");
        let mut up = net.start(&mut net.shell(&script));
        net.wait_until_said(ready);
        ENDINGS.iter().for_each(|ending| signal(net.pid("orchestrator"), *ending));
        signal(net.pid("v0"), Signal::SIGHUP);
        works(&net);
        net.passes();
        assert_eq!(up.exit_code(), Some(0));
    }
}

#[test]
fn under_nohup_a_hangup_changes_nothing_and_other_signals_still_stop_the_testnet() {
    let net = Net::new();
    let mut up = net.start(&mut net.shell(&format!("exec nohup \"$AMP\" up {SMALL}")));
    net.wait_until_said("NODE");
    signal(up.pid(), Signal::SIGHUP);
    net.run("fault expect-progress 2").exits(0);
    signal(up.pid(), Signal::SIGTERM);
    assert_eq!(up.exit_code(), Some(0));
}

#[test]
fn a_second_hangup_does_not_cut_the_settling_short() {
    let net = Net::new();
    let mut up = net.start(&mut net.command(&format!("up {SMALL} --block-time 1s")));
    net.wait_until_said("NODE");
    signal(up.pid(), Signal::SIGHUP);
    net.wait_until_said("letting it settle");
    signal(up.pid(), Signal::SIGHUP);
    assert_eq!(up.exit_code(), Some(0), "{}", net.output("said"));
}

#[test]
fn signals_that_are_blocked_are_heard() {
    for flag in ["", "--detach"] {
        let net = Net::new();
        let mut command = net.command(&format!("up {SMALL} {flag}"));
        let blocked = SigSet::from_iter(ENDINGS.into_iter().chain([Signal::SIGCHLD]));
        blocked.thread_block().unwrap();
        let mut up = net.start(&mut command);
        blocked.thread_unblock().unwrap();
        net.wait_until_said("NODE");
        works(&net);
        let pids = pids_in(&net.file(""));
        signal(pids[0], Signal::SIGTERM);
        wait_until_ended(&pids);
        assert_eq!(up.exit_code(), Some(0));
        net.run("audit").exits(0);
    }
}

#[test]
fn a_node_started_by_hand_as_a_background_job_ignores_ctrl_c() {
    let net = Net::new();
    net.run("init --n 1 --proposers 1").exits(0);
    let script = "trap '' INT; exec \"$AMP\" node --home .amp-testnet/nodes/v0";
    let mut node = net.start(&mut net.shell(script));
    wait_until("it runs", || net.height("v0") > 0);
    signal(node.pid(), Signal::SIGINT);
    let height = net.height("v0");
    wait_until("it runs on", || net.height("v0") > height + 2);
    signal(node.pid(), Signal::SIGTERM);
    assert_eq!(node.exit_code(), Some(0));
}

#[test]
fn closed_standard_streams_damage_no_file() {
    let net = Net::new();
    net.succeeds(&format!("\"$AMP\" up {SMALL} --duration 0s <&- >&- 2>&-"));
    net.succeeds("\"$AMP\" up --detach <&- >&- 2>&-");
    works(&net);
    net.passes();
    assert_eq!(net.output(".amp-testnet/orchestrator.lock"), "");
}

#[test]
fn a_detached_testnet_holds_none_of_its_callers_pipes_or_locks() {
    let net = Net::new();
    let lock = File::create(net.path("lock")).unwrap();
    lock.lock().unwrap();
    let script = format!("said=$(\"$AMP\" up --detach {SMALL} 2>&1 3>&1 200>&1 9<&0)");
    let mut shell = net.start(net.shell(&script).stdin(lock));
    assert_eq!(shell.exit_code(), Some(0));
    let lock = File::open(net.path("lock")).unwrap();
    wait_until("the lock is free", || lock.try_lock().is_ok());
    net.run("fault expect-progress 1").exits(0);
}

#[test]
fn commands_that_would_go_on_for_ever_end_when_their_reader_does() {
    let net = Net::new();
    let start = |line: &str, last: &str| {
        let (reader, writer) = std::io::pipe().unwrap();
        let mut command = net.command(line);
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn();
        drop(command);
        let (process, mut lines) = (Process(child.unwrap()), BufReader::new(reader).lines());
        assert!(lines.any(|line| line.unwrap().contains(last)));
        (process, lines)
    };
    let (mut up, reader) = start(&format!("up {SMALL}"), "NODE");
    let (mut logs, _) = start("logs v0 --follow", "started");
    assert_eq!(logs.exit_code(), Some(0));
    assert!(net.is_running("v0"));
    drop(reader);
    assert_eq!(up.exit_code(), Some(0));
    net.run("audit").exits(0);
}

#[test]
fn a_deleted_working_directory_is_named_where_it_matters_and_is_otherwise_harmless() {
    let net = Net::new();
    let enter = "root=$PWD; mkdir gone; cd gone";
    for command in ["up", "up --detach", "run partition-heal", "status"] {
        net.succeeds(&format!("{enter}; rmdir ../gone; ! \"$AMP\" {command}"));
        net.wait_until_said("the working directory has been deleted");
    }
    let up = format!("\"$AMP\" up --detach {SMALL} --dir");
    for script in [
        format!("{enter}; rmdir ../gone; {up} \"$root/.amp-testnet\""),
        format!("{enter}; {up} ../.amp-testnet && rmdir ../gone"),
    ] {
        net.succeeds(&script);
        works(&net);
        net.passes();
    }
}

#[test]
fn files_follow_the_umask_and_secrets_are_never_more_open() {
    for (umask, mode) in [("000", 0o666), ("077", 0o600)] {
        let net = Net::new();
        net.succeeds(&format!("umask {umask}; \"$AMP\" up --detach {SMALL}"));
        let mode_of = |file| fs::metadata(net.file(file)).unwrap().permissions().mode() & 0o777;
        let plain = ["cluster.json", "orchestrator.log", "nodes/v0/node.log", "nodes/v0/wal.log"];
        assert_eq!(plain.map(mode_of), [mode; 4]);
        assert_eq!(["control.token", "nodes/v0/key.json"].map(mode_of), [0o600; 2]);
    }
}
