//! Regions, latencies, resets and faults that go both ways.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Net, wait_until};

/// Every quorum spans both regions.
const TESTNET: &str = r#"
proposers = 2
block_time = "0ms"
latencies = "tables/far.csv"

[regions]
West = ["v0", "v1", "p0"]
"Far East" = ["v2", "v3", "p1"]
"#;
const TABLE: &str = "\u{feff}One way\r\n\r\n;WEST;far_east\r\nwest;0;150,5\r\nFar-East;150,5;0\r\n";

/// The files are below the working directory, so a path in them must be taken from there.
fn net_with_files() -> Net {
    let net = Net::new();
    fs::create_dir_all(net.path("nets/tables")).unwrap();
    net.write("nets/far.toml", TESTNET);
    net.write("nets/tables/far.csv", TABLE);
    net
}

fn step(net: &Net, step: Value) -> (u16, Value) {
    Net::answer(net.request("POST", "orchestrator", "/steps").bearer_auth(net.token()).json(&step))
}

/// A prevote and then a precommit cross between the regions at each height, so no machine is fast
/// enough to pass this without the latency, and none is too slow to pass with it.
#[track_caller]
fn assert_heights_take_two_crossings(net: &Net, crossing_ms: u128) {
    let decided = || net.get("v0", "/status")["decided_height"].as_u64().unwrap();
    let (began, first) = (std::time::Instant::now(), decided());
    // Others may be a height ahead, and into the next.
    wait_until("the chain grows", || decided() >= first + 2 + 3);
    assert!(began.elapsed().as_millis() >= 3 * 2 * crossing_ms, "{:?}", began.elapsed());
}

#[test]
fn latencies_add_to_delays_and_outlast_heal_restart_resume_and_their_file() {
    let net = net_with_files();
    net.run("up --detach --load 0 --config nets/far.toml").exits(0);
    fs::remove_dir_all(net.path("nets")).unwrap();
    assert_eq!(net.get("v0", "/status")["faults"], json!([]));
    net.run("fault delay 150ms --from west --to far-east --both").exits(0);
    assert_heights_take_two_crossings(&net, 300);
    net.run("fault heal").exits(0);
    net.run("fault restart West,FarEast").exits(0);
    assert_heights_take_two_crossings(&net, 150);

    net.write(
        "saved.toml",
        net.request("GET", "orchestrator", "/script").send().unwrap().bytes().unwrap(),
    );
    let saved = net.run("check saved.toml --json").exits(0).json();
    assert_eq!(saved["files"][0]["testnet"]["latencies"]["West"]["Far East"], 150.5);

    net.run("down").exits(0);
    net.run("up --detach --load 0").exits(0);
    assert_heights_take_two_crossings(&net, 150);
    net.passes();
}

#[test]
fn a_region_stands_for_its_nodes_on_the_command_line_and_over_http() {
    let net = Net::up("--load 0 --proposers 2 --set regions=West=v0,v1,p0,East=v2,p1,Isle=v3");
    assert_eq!(net.run("tx transfer alice bob 1 --via east --json").exits(0).json()["via"], "p1");
    net.run("tx transfer alice bob 1 --via Isle").exits(2).says("the region Isle has no proposer");
    let logs = net.run("logs east --json").exits(0).json();
    let mut nodes: Vec<&str> =
        logs["lines"].as_array().unwrap().iter().map(|it| it["node"].as_str().unwrap()).collect();
    nodes.sort_unstable();
    nodes.dedup();
    assert_eq!(nodes, ["p1", "v2"]);
    net.run("logs Wets").exits(2).says("did you mean \"West\"?");

    net.run("fault crash Isle").exits(0).says("v3 crashed");
    assert_eq!(step(&net, json!({"do": "expect-progress", "node": "East"})).0, 200);
    let (code, body) = step(&net, json!({"do": "cut", "from": "North"}));
    assert!(code == 400 && body.to_string().contains("no node or region is named"), "{body}");
    net.run("fault leave East").exits(0).says("p1 left");
    net.passes();
}

#[test]
fn a_reset_closes_each_connection_once_and_the_nodes_dial_again() {
    let net = Net::new();
    let mut up = net.command("up --detach --load 0 --proposers 1");
    assert!(up.env("AMP_LOG", "amp_nodes=debug").output().unwrap().status.success());
    let connections = |node: &str, peer: &str| {
        let log = fs::read_to_string(net.file(&format!("nodes/{node}/node.log"))).unwrap();
        log.matches(&format!(" connected peer={peer}")).count()
    };
    net.run("fault reset").exits(0).says("10 connections closed");
    net.run("fault reset v1 v0,p0").exits(0).says("2 connections closed");
    let counts = [("v0", "v1"), ("v1", "v0"), ("p0", "v1"), ("v1", "v2")];
    assert_eq!(counts.map(|(node, peer)| connections(node, peer)), [3, 3, 3, 2]);
    assert_eq!(net.get("v1", "/status")["faults"], json!([]));

    // The other end closes the connection of a node that cannot be told to.
    net.run("fault pause v3").exits(0);
    net.run("fault reset v3 v0").exits(0).says("1 connections closed");
    net.run("fault resume v3").exits(0);
    wait_until("v3 dials again", || connections("v0", "v3") >= 3);
    net.run("fault stop v2").exits(0);
    net.run("fault reset v2").exits(2).says("no running node has such a connection");
    net.passes();
}

#[test]
fn every_key_that_names_nodes_takes_a_region_in_the_simulator() {
    let net = net_with_files();
    let steps = [
        r#"do = "partition", groups = ["West", ["far east"]]"#,
        r#"do = "expect-stall", for = "3s", node = "West""#,
        r#"do = "heal""#,
        r#"do = "drop", kinds = "prevote", signers = "West", to = ["Far East", "v2"], id = "d""#,
        r#"do = "expect-effect""#,
        r#"do = "heal""#,
        r#"do = "reset", from = "West", to = "Far East""#,
        r#"do = "block", node = "West", at = "Far East", id = "b""#,
        r#"do = "byzantine", node = "Far East", behavior = "selective", to = "West""#,
        r#"do = "byzantine", node = "v3", behavior = "censor", proposer = "West""#,
        r#"do = "expect-effect""#,
        r#"do = "honest", node = "Far East""#,
        r#"do = "heal", id = "b""#,
        r#"do = "crash", node = "West", after = "prevote""#,
        r#"do = "restart", node = "West""#,
        r#"do = "leave", node = "West""#,
        r#"do = "join", node = "West""#,
        r#"do = "expect-caught-up", node = "West""#,
    ];
    let steps: String = steps.iter().map(|step| format!("{{ {step} }},\n")).collect();
    net.write("all.toml", format!("step = [\n{steps}]\n[testnet]\nfile = \"nets/far.toml\"\n"));
    net.run("run all.toml --engine sim")
        .exits(0)
        .says("8 connections closed")
        .says("v0 crashed; v1 crashed\n")
        .says("v0 v1 p0 started")
        .says("p0 joined");
}

#[test]
fn a_far_validator_that_trails_a_fast_quorum_is_caught_up() {
    let net = Net::new();
    net.write(
        "far.toml",
        r#"step = [{ do = "wait", heights = 20 }, { do = "expect-caught-up", within = "20s" }]
        [testnet]
        powers = [9, 9, 9, 1]
        block_time = "50ms"
        regions = { London = "v0,v1,v2,p0,p1,p2", Sydney = "v3" }
        latencies = "world"
        "#,
    );
    net.run("run far.toml --engine sim").exits(0);
}

#[test]
fn a_bad_latency_file_is_refused_before_anything_is_written() {
    let net = net_with_files();
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    net.write("nets/tables/far.csv", utf16(TABLE));
    net.run("check nets/far.toml").exits(0).says("2 regions with latencies of up to 150.5ms");
    net.write("nets/tables/far.csv", utf16(&TABLE.replacen("150,5", "soon", 1)));
    net.run("up --config nets/far.toml").exits(2).says("far.csv:4: cell C4 (West to Far East)");
    net.write("nets/tables/far.csv", TABLE.repeat(30_000));
    net.run("up --config nets/far.toml").exits(2).says("over the limit of 1024 KiB");
    assert!(!net.file("").exists());
    // A path on the command line is taken from the working directory.
    net.write("here.csv", TABLE);
    net.run("init --config nets/far.toml --set latencies=here.csv").exits(0);
    net.run("check world").exits(0).says("modelled latencies");
}

#[test]
fn a_unit_as_a_heading_is_applied_and_a_note_of_round_trips_is_refused() {
    let net = Net::new();
    net.write("net.toml", "latencies = 'far.csv'\nregions = { West = 'v0,v1', East = 'v2,v3' }");
    net.write("far.csv", "from,to,seconds\nWest,East,0.09\n");
    net.run("check net.toml").exits(0).says("up to 90ms");
    net.write("far.csv", ",West,East\nWest,0,9\nEast,9,0\nNote: these are RTT figures\n");
    net.run("check net.toml").exits(2).says("latencies are one-way");
}
