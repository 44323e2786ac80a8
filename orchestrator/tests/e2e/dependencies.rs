//! What a run depends on is held, or is checked before anything is stopped or started.

use std::fs;

use crate::{processes::SMALL, support::Net};

/// Only Linux can run a program whose file has gone.
#[cfg(target_os = "linux")]
mod binary {
    use std::{path::PathBuf, process::Command};

    use super::*;

    /// Another name for the binary. A copy could not be run while a forked child had it open.
    fn link() -> (tempfile::TempDir, PathBuf) {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let path = directory.path().join("my-testnet");
        fs::hard_link(env!("CARGO_BIN_EXE_amp-testnet"), &path).unwrap();
        (directory, path)
    }

    #[test]
    fn a_node_restarts_on_the_same_program_and_name_after_the_binary_is_removed_or_replaced() {
        let (net, (_directory, binary)) = (Net::new(), link());
        let mut up = Command::new(&binary);
        up.args(format!("up --detach {SMALL}").split(' ')).current_dir(net.path(""));
        assert_eq!(net.start(&mut up).exit_code(), Some(0));
        fs::remove_file(&binary).unwrap();
        net.run("fault restart v0").exits(0);
        fs::write(&binary, "something else").unwrap();
        net.run("fault restart p0").exits(0);
        for name in ["orchestrator", "v0", "p0"] {
            let shown = fs::read_to_string(format!("/proc/{}/comm", net.pid(name))).unwrap();
            assert_eq!(shown, "my-testnet\n");
        }
        net.passes();
    }

    #[test]
    fn a_run_outlives_its_binary_its_scripts_and_the_folder_of_its_junit_file() {
        let (net, (_directory, binary)) = (Net::new(), link());
        net.write("net.toml", "n = 1\nproposers = 1");
        net.write(
            "s.toml",
            "testnet.file = 'net.toml'
            step = [{do = 'wait', heights = 10}, {do = 'restart', node = 'v0'}]",
        );
        let mut run = Command::new(&binary);
        run.args(["run", "s.toml", "s.toml", "--junit", "out/j.xml"]).current_dir(net.path(""));
        let mut run = net.start(&mut run);
        net.wait_until_said("running s");
        for path in [binary, net.path("s.toml"), net.path("net.toml")] {
            fs::remove_file(path).unwrap();
        }
        fs::remove_dir_all(net.path("out")).unwrap();
        assert_eq!(run.exit_code(), Some(0), "{}", net.output("said"));
        assert!(net.output("said").contains("2 passed") && net.path("out/j.xml").exists());
    }
}

#[test]
fn a_node_that_could_not_start_again_is_not_stopped() {
    let (net, other) = (Net::up(SMALL), Net::new());
    other.run("init --n 1 --proposers 1").exits(0);
    let pids = [net.pid("v0"), net.pid("p0")];
    let read = |home: std::path::PathBuf, file| Some(fs::read(home.join(file)).unwrap());
    for (file, damaged, cause) in [
        ("key.json", None, "No such file"),
        ("node.json", Some(b"{".into()), "EOF"),
        ("key.json", read(net.home("v0"), "key.json"), "the genesis does not admit this key"),
        ("control.token", read(other.home("p0"), "control.token"), "this is not the testnet's"),
    ] {
        let path = net.home("p0").join(file);
        let whole = fs::read(&path).unwrap();
        damaged.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
        net.run("fault restart v0,p0").exits(3).says(&format!("nodes/p0/{file}: {cause}"));
        assert_eq!([net.pid("v0"), net.pid("p0")], pids);
        fs::write(&path, whole).unwrap();
    }
    net.run("fault restart v0,p0").exits(0);
    net.passes();
}

#[test]
fn a_log_filter_that_no_node_would_take_is_named_before_the_old_chain_is_deleted() {
    let net = Net::new();
    let chain = net.run("init --n 1 --json").exits(0).json()["chain_id"].clone();
    let mut up = net.start(net.command("up --fresh").env("AMP_LOG", "amp_nodes=loud"));
    assert_eq!(up.exit_code(), Some(2));
    net.wait_until_said("AMP_LOG is a filter such as");
    assert_eq!(net.cluster()["chain_id"], chain);
}

#[test]
fn a_path_that_cannot_be_written_is_named_before_the_work() {
    let net = Net::new();
    net.write("file", "mine");
    net.run("run partition-heal --junit file/j.xml").exits(2).says("cannot write file/j.xml");
    assert!(!net.path(".amp-testnet-runs").exists());
    net.run("init --n 1").exits(0);
    net.run("report --out file/r.html").exits(2).says("cannot write file/r.html");
    assert_eq!(net.output("file"), "mine");
}
