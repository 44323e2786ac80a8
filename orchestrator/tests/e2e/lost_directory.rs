//! A run directory or a home that is removed, moved or replaced while it is in use.

use std::{fs, path::Path};

use nix::sys::signal::Signal;

use crate::{
    processes::{SMALL, has_ended, pids_in, wait_until_ended},
    support::{Net, copy_tree, signal, wait_until},
};

const LOST: &str = "was removed, moved or replaced";

/// The files at the top of `dir` and in the home of `v0`, with their contents.
fn contents(dir: &Path) -> Vec<(String, Vec<u8>)> {
    let entries = [dir.to_owned(), dir.join("nodes/v0")].map(|it| fs::read_dir(it).unwrap());
    let paths = entries.into_iter().flatten().map(|it| it.unwrap().path());
    let mut files: Vec<_> =
        paths.filter_map(|it| Some((it.display().to_string(), fs::read(it).ok()?))).collect();
    files.sort();
    files
}

#[test]
fn a_testnet_whose_directory_is_removed_stops_and_a_new_one_takes_its_place_and_ports() {
    let net = Net::up(SMALL);
    let (old, url) = (pids_in(&net.file("")), net.node("orchestrator")["http"].clone());
    net.run("fault pause p0").exits(0);
    fs::remove_dir_all(net.file("")).unwrap();
    let port = url.as_str().unwrap().rsplit(':').next().unwrap();
    net.run(&format!("up --detach {SMALL} --port {port}")).exits(0);
    wait_until_ended(&old);
    let new = pids_in(&net.file(""));
    assert!(new.len() == 3 && !new.iter().any(|pid| has_ended(*pid)), "{new:?}");
    net.run("tx transfer alice bob 1 --wait").exits(0);
    net.passes();
}

#[test]
fn a_testnet_that_wakes_to_find_another_in_its_place_writes_nothing_there() {
    for removal in ["rm -rf .amp-testnet", "rm -rf .amp-testnet/*", "mv .amp-testnet moved"] {
        let net = Net::up(SMALL);
        let old = pids_in(&net.file(""));
        old.iter().for_each(|pid| signal(*pid, Signal::SIGSTOP));
        net.succeeds(removal);
        net.run("init --n 1 --proposers 1").exits(0);
        let before = contents(&net.file(""));
        old.iter().rev().for_each(|pid| signal(*pid, Signal::SIGCONT));
        wait_until_ended(&old);
        assert_eq!(contents(&net.file("")), before, "{removal}");
    }
}

#[test]
fn a_foreground_testnet_names_what_it_lost_and_a_moved_one_resumes() {
    for file in ["orchestrator.lock", "cluster.json", "control.token", "journal.jsonl", ""] {
        let net = Net::new();
        let mut up = net.start(&mut net.command(&format!("up {SMALL}")));
        net.wait_until_said("NODE");
        let (pids, path) = (pids_in(&net.file("")), format!(".amp-testnet/{file}"));
        let path = path.trim_end_matches('/');
        fs::rename(net.path(path), net.path("moved")).unwrap();
        assert_eq!(up.exit_code(), Some(3));
        net.wait_until_said(&format!("error: {path} {LOST}"));
        wait_until_ended(&pids);
        assert!(!net.path(path).exists());
        if file.is_empty() {
            net.run("up --dir moved --duration 0s").says("resuming").says("agreement");
        }
    }
}

#[test]
fn up_takes_over_from_a_testnet_whose_lock_was_removed() {
    let net = Net::up(SMALL);
    let (old, height) = (pids_in(&net.file("")), net.height("v0"));
    fs::remove_file(net.file("orchestrator.lock")).unwrap();
    net.run("up --detach --load 0").exits(0);
    wait_until_ended(&old);
    assert!(net.height("v0") > height);
    assert!(!net.output(".amp-testnet/orchestrator.log").contains(LOST));
    net.passes();
}

#[test]
fn a_script_whose_directory_is_removed_has_no_verdict_and_does_not_make_it_again() {
    for engine in ["process", "sim"] {
        let net = Net::new();
        net.write(
            "s.toml",
            "testnet = {n = 1, proposers = 1}\nstep = [{do = 'heal'}, {do = 'wait', for = '9h'}]",
        );
        let mut run =
            net.start(&mut net.command(&format!("run s.toml --dir runs --engine {engine}")));
        net.wait_until_said("healed");
        fs::remove_dir_all(net.path("runs")).unwrap();
        if engine == "sim" {
            // The simulator looks at its directory only when it saves the run.
            signal(run.pid(), Signal::SIGINT);
        }
        assert_eq!(run.exit_code(), Some(3));
        assert!(net.output("said").contains(LOST), "{}", net.output("said"));
        assert!(!net.path("runs").exists());
    }
}

#[test]
fn a_node_whose_home_is_replaced_stops_and_the_rest_run_on() {
    let net = Net::up("--proposers 1 --load 0");
    let pid = net.pid("v3");
    fs::rename(net.home("v3"), net.path("moved")).unwrap();
    wait_until_ended(&[pid]);
    wait_until("the orchestrator says why", || {
        net.output(".amp-testnet/orchestrator.log").contains(&format!("nodes/v3 {LOST}"))
    });
    net.run("fault restart v3").exits(3).says("cannot start v3").says("nodes/v3/node.json");
    assert!(!net.home("v3").exists());
    copy_tree(&net.path("moved"), &net.home("v3"));
    net.run("fault restart v3").exits(0);
    net.run("fault expect-progress 2 v3").exits(0);
}

#[test]
fn a_node_started_by_hand_stops_when_it_loses_its_home_its_lock_or_a_log() {
    let net = Net::new();
    for path in ["nodes/v0/lock", "nodes/v0/signed.log", "nodes/v0"] {
        net.run("init --n 1 --proposers 1 --fresh").exits(0);
        let mut node = net.start(&mut net.command("node --home .amp-testnet/nodes/v0"));
        wait_until("it runs", || net.height("v0") > 0);
        fs::remove_file(net.file(path)).or_else(|_| fs::remove_dir_all(net.file(path))).unwrap();
        assert_eq!(node.exit_code(), Some(3));
        assert!(net.output("said").contains(&format!("{path} {LOST}")), "{}", net.output("said"));
        assert!(!net.file(path).exists());
    }
}

#[test]
fn a_second_node_cannot_share_the_home_of_a_paused_one_whose_lock_was_removed() {
    let net = Net::new();
    net.run("init --n 1 --proposers 1").exits(0);
    let node = net.spawn("v0", "node --home .amp-testnet/nodes/v0");
    wait_until("it runs", || net.height("v0") > 0);
    signal(node.pid(), Signal::SIGSTOP);
    fs::remove_file(net.file("nodes/v0/lock")).unwrap();
    net.run("node --home .amp-testnet/nodes/v0").exits(2).says("running in this home already");
}
