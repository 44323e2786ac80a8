//! Mistakes on the command line get their cause, and nothing is lost.

use std::{fs, net::TcpListener, os::unix::fs::PermissionsExt};

use crate::support::Net;

#[test]
fn impossible_settings_exit_2_and_write_nothing() {
    let net = Net::new();
    net.write("net.toml", "n = 4\nblok_time = \"1s\"\n");
    for (line, cause) in [
        ("up --n 6 --f 2", "the most that they tolerate is f = 1"),
        ("up --n 6 --f 2 --detach", "the most that they tolerate is f = 1"),
        ("up --n 0", "1 to 128 validators"),
        ("up --n 99999999999", "1 to 128 validators"),
        ("up --proposers 121", "at most 120 proposers"),
        ("up --block-time 100", "has no unit"),
        ("up --duration soon", "a duration such as"),
        ("up --app legder", "did you mean \"ledger\""),
        (
            "up --config net.toml",
            "net.toml:2: a testnet has no key \"blok_time\"\n  did you mean \"block_time\"",
        ),
        ("up --config missing.toml", "missing.toml"),
        ("init --set quota=0", "quota is 1 to 2048"),
        ("audit", "holds no testnet"),
        ("fault crash v1 v2 true 1s extra", "no use for \"extra\""),
        ("node --home nowhere", "nowhere/node.json"),
    ] {
        net.run(line).exits(2).says(cause);
        assert!(!net.file("").exists(), "{line}");
    }
    assert!(net.run("up --n 0 --json").json()["error"].is_string());
}

#[test]
fn a_taken_port_is_named_and_nothing_is_left_running() {
    let (net, taken) = (Net::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    net.run(&format!("up --port {port}")).exits(3).says(&format!("cannot use port {port}"));
    assert!(!net.file("nodes").exists());

    net.run("init --n 1").exits(0);
    let address = net.node("v0")["p2p"].as_str().unwrap().to_owned();
    let _taken = TcpListener::bind(&address).unwrap();
    net.run("up --detach").exits(3).says(address.rsplit(':').next().unwrap());
    net.run("node --home .amp-testnet/nodes/v0").exits(3).says(&address);
    assert!(!net.is_running("p0"));
    net.run("up --detach --port 0").exits(0);
}

#[test]
fn a_directory_in_use_or_with_another_genesis_is_refused_and_untouched() {
    let net = Net::up("--n 1");
    for line in ["up", "up --detach", "up --fresh", "init --fresh"] {
        net.run(line).exits(2).says("is in use");
    }
    net.passes();
    let stored = || {
        ["cluster.json", "testnet.json", "nodes/v0/blocks.log"]
            .map(|it| fs::read(net.file(it)).unwrap())
    };
    let before = stored();
    net.run("up --n 7").exits(2).says("has n = 1, not 7");
    net.run("up --app bytes").exits(2).says("has app = ledger, not bytes");
    net.run("up --fresh --n 3 --f 1").exits(2);
    net.run("init").exits(2).says("holds a testnet already");
    assert_eq!(stored(), before);
}

#[test]
fn fresh_deletes_only_what_the_tool_wrote() {
    let net = Net::new();
    let chain = net.run("init --n 5 --json").exits(0).json()["chain_id"].clone();
    let notes = ["notes.txt", "nodes/v0/notes.txt", "nodes/v4/notes.txt"].map(|it| net.file(it));
    notes.iter().for_each(|path| fs::write(path, "mine").unwrap());
    assert_ne!(net.run("init --n 1 --fresh --json").exits(0).json()["chain_id"], chain);
    assert!(notes.iter().all(|path| path.exists()));
    assert!(!net.file("nodes/v3").exists() && !net.file("nodes/v4/key.json").exists());

    fs::create_dir(net.path("other")).unwrap();
    net.write("other/genesis.json", "mine");
    net.run("up --fresh --dir other").exits(2).says("not part of a testnet");
    assert_eq!(net.output("other/genesis.json"), "mine");
}

#[test]
fn keys_and_the_token_are_for_their_owner_only() {
    let net = Net::new();
    net.run("init").exits(0);
    for file in
        ["control.token", "nodes/v0/control.token", "nodes/v0/key.json", "nodes/p2/key.json"]
    {
        assert_eq!(
            fs::metadata(net.file(file)).unwrap().permissions().mode() & 0o777,
            0o600,
            "{file}"
        );
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = Net::new().command("init").stdout(writer).status().unwrap();
    assert_eq!(status.code(), Some(0));
}
