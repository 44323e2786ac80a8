//! Other releases on processes, and what is refused before Kubernetes is asked for anything.
//!
//! A release here is a shell script around this binary. The Kubernetes tests run the first release.

use std::{fs, io::Write, os::unix::fs::PermissionsExt, process};

use serde_json::Value;

use crate::support::{Net, repository};

/// Writes the release `name`, which does `before`, and then is this binary.
fn release(net: &Net, name: &str, before: &str) {
    let text =
        format!("#!/bin/sh\n{before}\nexec '{}' \"$@\"\n", env!("CARGO_BIN_EXE_amp-testnet"));
    // A file that this process had open for writing would be busy, while another test forks.
    let mut tee = process::Command::new("tee");
    let tee = tee.arg(net.path(name)).stdin(process::Stdio::piped()).stdout(process::Stdio::null());
    let mut tee = tee.spawn().unwrap();
    tee.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    assert!(tee.wait().unwrap().success());
    fs::set_permissions(net.path(name), fs::Permissions::from_mode(0o700)).unwrap();
}

/// Has a release say so in the node's text log.
const ANNOUNCE: &str = "echo 'the old release runs' >&2";

fn releases(net: &Net) -> String {
    let status = net.run("status --json").exits(0).json();
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes.map(|it| it["release"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_rolling_upgrade_starts_each_node_on_the_release_that_the_script_names() {
    let net = Net::new();
    release(&net, "old", ANNOUNCE);
    fs::copy(repository("fault-scripts/releases/rolling-upgrade.toml"), net.path("s.toml"))
        .unwrap();
    let outcome =
        &net.run("run s.toml --release old=old --dir runs --json").exits(0).json()["scripts"][0];
    assert!(outcome["repeat"].as_str().unwrap().contains("--release"));
    let starts = |node| {
        net.output(&format!("runs/s/nodes/{node}/node.log")).matches("old release runs").count()
    };
    assert_eq!(["v0", "v1", "v2", "v3", "p0", "p1"].map(starts), [1, 2, 1, 1, 1, 1]);
    let report = net.output("runs/s.html");
    assert!(
        report.contains("<td>v0</td><td><code>this</code></td></tr><tr><td>v1</td><td><code>old")
    );
}

#[test]
fn a_resumed_chain_keeps_each_nodes_release_until_it_is_given_another() {
    let net = Net::new();
    release(&net, "old", ANNOUNCE);
    net.run("up --detach --n 2 --proposers 1 --set release=old --release old=./old").exits(0);
    net.run("fault upgrade v1").exits(0);
    net.run("status").says("RELEASE");
    assert_eq!(releases(&net), "old this old");
    net.passes();

    net.run("up").exits(2).says("--release old=").says("v0 last ran it");
    net.run("up --detach --release old=./old").exits(0);
    assert_eq!(releases(&net), "old this old");
    net.passes();
    net.run("up --detach --set release=this").exits(0);
    assert_eq!(releases(&net), "this this this");
    assert!(!net.run("status").stdout.contains("RELEASE"));
    net.passes();
}

#[test]
fn a_release_that_cannot_run_the_chain_is_refused_before_any_node_is_stopped() {
    let net = Net::new();
    // As a release that knows only older formats would, it finds the genesis too new.
    let genesis = r#"for home; do :; done; echo '{"format": 9}' > "$home/genesis.json""#;
    release(&net, "early", genesis);
    release(&net, "other", "exit 0");
    release(&net, "changing", "");
    let flags = "--release early=early --release other=other --release changing=changing";
    net.run(&format!("up --detach --n 2 --proposers 1 {flags}")).exits(0);
    let pids = || -> Value { ["v0", "v1"].map(|it| net.pid(it)).into() };
    let before = pids();
    let upgrade = |to: &str| net.run(&format!("fault upgrade v0,v1 {to}"));
    upgrade("early")
        .exits(2)
        .says("\"early\" cannot run v")
        .says(": genesis.json: ")
        .says("format 9");
    upgrade("other").exits(2).says("it is no amp-testnet");
    upgrade("absent").exits(2).says("no release is named \"absent\"");
    upgrade("./early").exits(2).says("is no name for a release");
    release(&net, "changing", ": another build");
    upgrade("changing").exits(3).says("has been replaced or removed");
    assert_eq!(pids(), before);
    net.run("fault restart v0").exits(0);
    assert_eq!(releases(&net), "this this this");
    net.passes();
}

#[test]
fn a_fault_that_a_running_release_lacks_is_refused_and_changes_nothing() {
    let net = Net::new();
    let lack = r#"for home; do :; done; grep -qs amnesia "$home/faults.json" && { echo "no amnesia" >&2; exit 2; }"#;
    release(&net, "old", lack);
    net.run("up --detach --n 2 --proposers 1 --set release=old --release old=old").exits(0);
    net.run("fault byzantine v1 amnesia").exits(2).says("\"old\" cannot run v1").says("no amnesia");
    net.run("fault delay 5ms").exits(0);
    // With f = 0, the audit would not pass had v1 been taken for Byzantine.
    net.passes();
}

#[test]
fn flags_and_scripts_that_do_not_fit_are_refused_before_anything_starts() {
    let net = Net::new();
    net.write("s.toml", "step = [{do = 'upgrade', node = 'v0', to = 'old'}]");
    net.write("pods.toml", "\nrequest = {}");
    for (line, cause) in [
        ("run s.toml", "--release old=BINARY_OR_IMAGE"),
        ("run s.toml --engine sim", "the simulator runs this binary's own code"),
        ("run twin --engine sim --release old=x", "cannot run the release \"old\""),
        ("run s.toml --release old=absent", "--release old: absent: No such file"),
        ("run s.toml --release old=s.toml", "s.toml is not an executable file"),
        ("run s.toml --release old", "such as old="),
        ("run s.toml --release this=x", "the name of this binary"),
        ("run s.toml --release old=a --release OLD=b", "is given twice"),
        ("up --set release=old", "no release is named \"old\""),
        ("up --engine sim", "possible values: process, kubernetes"),
        ("up --engine kubernetes", "needs --image"),
        ("up --namespace tests", "--namespace goes with --engine kubernetes"),
        ("explore --engine kubernetes --image x --pods pods.toml", "pods.toml:2"),
    ] {
        net.run(line).exits(2).says(cause);
    }
    assert!(!net.file("").exists() && !net.path(".amp-testnet-runs").exists());
}

#[test]
fn what_is_left_of_a_lost_nodes_logs_accuses_nobody_and_gives_no_verdict() {
    let net = Net::up("--proposers 1");
    net.wait_for_payloads(5);
    let heights = net.passes()["heights"].clone();
    // The copies of their logs stopped short.
    for log in ["p0/proposer.log", "v1/blocks.log", "v1/decisions.log"] {
        let file = fs::File::options().write(true).open(net.file("nodes").join(log)).unwrap();
        file.set_len(0).unwrap();
    }
    net.run("audit").exits(1);
    let mut journal = fs::File::options().append(true).open(net.file("journal.jsonl")).unwrap();
    for node in ["p0", "v1"] {
        let event =
            format!(r#""event": "lost", "node": "{node}", "cause": "the pod {node} was deleted""#);
        writeln!(journal, r#"{{"format": 2, "ms": 0, "height": 1, {event}}}"#).unwrap();
    }
    let audit = net.run("audit --json").exits(3).says("the pod v1 was deleted").json();
    assert!(audit["heights"].as_u64() > Some(0) && audit["heights"].as_u64() <= heights.as_u64());
}
