//! A stall explains itself, wherever a user may look.

use serde_json::{Value, json};

use crate::support::{Net, wait_until};

fn stalled(net: &Net) -> Value {
    net.run("status --json").exits(0).json()["stalled"].clone()
}

#[test]
fn status_and_consensus_name_the_validators_that_are_down() {
    let net = Net::up("--load 0");
    net.run("fault crash v2,v3").exits(0);
    wait_until("the stall is explained", || {
        stalled(&net)["cause"].as_str().is_some_and(|it| it.contains("v2 and v3 are down"))
    });
    assert!(stalled(&net)["for_ms"].as_u64() >= Some(2000));
    net.run("status").exits(0).says("stalled for").says("v2 and v3 are down");
    assert!(net.get("orchestrator", "/status")["stalled"]["cause"].is_string());
    net.run("fault expect-progress 3 --within 1s").exits(1).says("v2 and v3 are down");

    let view = net.get("v0", "/consensus");
    let tally = &view[format!("{}s", view["step"].as_str().unwrap())];
    assert_eq!(tally["needed"], 3, "{view}");
    assert!(view["waiting_for"].as_str().unwrap().contains("needed"));
    assert_eq!(tally["missing"], view["waiting_on"], "{view}");
    let (height, round) = (view["height"].as_u64().unwrap(), view["round"].as_u64().unwrap());
    assert_eq!(view["assembler"], format!("v{}", (height + round) % 4));

    net.run("fault restart v2,v3").exits(0);
    wait_until("the stall is over", || stalled(&net).is_null());
    net.passes();
    assert!(stalled(&net).is_null());
}

#[test]
fn a_validator_whose_precommits_go_nowhere_shows_its_lock() {
    let net = Net::up("--load 0 --set propose_timeout=20s");
    net.run("fault drop precommit").exits(0);
    wait_until("the stall is explained", || stalled(&net).is_object());
    wait_until("a validator is locked and alone", || {
        ["v0", "v1", "v2", "v3"].into_iter().any(|name| {
            let view = net.get(name, "/consensus");
            view["locked"]["round"] == view["round"]
                && view["locked"]["value"].is_string()
                && view["prevotes"] == json!({"power": 4, "needed": 3, "missing": []})
                && view["waiting_for"] == "precommits have power 1 of the 3 needed"
        })
    });
    net.run("status").says("no vote has come from").says("link faults in force: drop-1");
}

#[test]
fn a_cluster_that_was_started_by_hand_is_explained_too() {
    let net = Net::new();
    net.run("init --proposers 1").exits(0);
    let start = |name: &str| net.spawn(name, &format!("node --home .amp-testnet/nodes/{name}"));
    let _nodes = ["v0", "v1"].map(start);
    wait_until("the stall is explained", || {
        stalled(&net)["cause"] == "prevotes have power 2 of the 3 needed; v2 and v3 are down"
    });
}

/// Runs steps, given as inline tables, in the simulator.
pub fn simulate(net: &Net, head: &str, steps: &str) -> crate::support::Ran {
    net.write("script.toml", format!("step = [{steps}]\n{head}"));
    net.run("run script.toml --engine sim --junit junit.xml")
}

#[test]
fn a_failed_expectation_gives_the_cause_in_the_terminal_in_junit_and_in_the_report() {
    for engine in ["sim", "process"] {
        let net = Net::new();
        let steps = r#"step = [
            { do = "partition", groups = [["v0", "v1"], ["v2", "v3"]] },
            { do = "expect-cause", contains = "partition" },
            { do = "expect-progress", heights = 3, within = "1s" }]"#;
        net.write("split.toml", steps);
        let ran = net.run(&format!("run split.toml --engine {engine} --junit junit.xml")).exits(1);
        let report = net.output(".amp-testnet-runs/split.html");
        for text in [ran.stdout, net.output("junit.xml"), report] {
            let mut failures = text.split("was not reached").skip(1);
            let says = |it: &str| it.lines().next().unwrap().contains("a partition separates");
            assert!(failures.any(says), "{text}");
        }
    }
}

#[test]
fn each_kind_of_stall_has_its_own_cause() {
    let net = Net::new();
    for (head, faults, node, cause) in [
        ("", r#"{ do = "crash", node = "v0,v1,v2" }"#, "v3", "v0, v1 and v2 are down"),
        (
            "[testnet]\npowers = [1, 1, 1, 9]",
            r#"{ do = "pause", node = "v3" }"#,
            "v0",
            "power 3 of the 9 needed; v3 is paused",
        ),
        (
            "",
            r#"{ do = "byzantine", node = "v2,v3", behavior = "silent" }"#,
            "v0",
            "v2 and v3 are Byzantine (silent)",
        ),
        ("", r#"{ do = "cut", from = "v2,v3" }"#, "v0", "nothing from v2 and v3 reaches v0 and v1"),
        ("", r#"{ do = "cut", to = "v0,v1" }"#, "v2", "nothing from v2 and v3 reaches v0 and v1"),
        (
            "",
            r#"{ do = "byzantine", node = "v3", behavior = "equivocate" }, { do = "crash", node = "v2" }"#,
            "v0",
            "v2 is down; v3 is Byzantine (equivocate)",
        ),
        ("", r#"{ do = "partition", groups = [[], ["v3"]] }"#, "v3", "but v3 is stalled"),
        (
            "",
            r#"{ do = "drop", kinds = "proposal", id = "mute" }"#,
            "v0",
            "link faults in force: mute (drop)",
        ),
        (
            "[testnet]\nn = 6\ntopology = \"ring\"",
            r#"{ do = "crash", node = "v0,v3" }"#,
            "v1",
            "v0 and v3 are down; a partition separates",
        ),
        (
            "[testnet]\nprotocol = \"tendermint\"\npropose_timeout = \"30s\"",
            r#"{ do = "drop", kinds = "part,payload,want", from = "v0,v1,v2,v3" }, { do = "cut", from = "p0,p1,p2", to = "v1,v2,v3" }"#,
            "v1",
            "the block of the assembler v0 lacks",
        ),
        (
            "[testnet]\nproposers = 1",
            r#"{ do = "byzantine", node = "v2,v3", behavior = "withhold-payloads" },
               { do = "byzantine", node = "p0", behavior = "selective", to = "v2,v3" }"#,
            "v0",
            "which v2 and v3 attested and nobody has served; v2 and v3 are Byzantine (withhold-payloads)",
        ),
        (
            "[testnet]\nblock_time = \"9s\"",
            r#"{ do = "wait", heights = 1 }"#,
            "v0",
            "the chain is not stalled",
        ),
    ] {
        let wait = format!(
            r#"{{ do = "expect-progress", heights = 99, node = "{node}", within = "8s" }}"#
        );
        simulate(&net, head, &format!("{faults}, {wait}")).exits(1).says(cause);
    }
    let all_down = r#"{ do = "crash", node = "v0,v1,v2,v3" },
        { do = "expect-cause", contains = "no validator answers; v0, v1, v2 and v3 are down" }"#;
    simulate(&net, "", all_down).exits(0);
    let hinted = r#"{ do = "partition", groups = [[], ["p1"]] }, { do = "drop", kinds = "proposal" },
        { do = "expect-cause", contains = "partition", within = "9s" }"#;
    simulate(&net, "", hinted).exits(1);
    let slow = r#"{ do = "delay", latency = "20s", id = "slow" },
        { do = "expect-cause", contains = "nothing has lately passed" }"#;
    simulate(&net, "", slow).exits(0).says("link faults in force: slow (delay)");
    let wrong =
        r#"{ do = "crash", node = "v2,v3" }, { do = "expect-cause", contains = "partition" }"#;
    simulate(&net, "", wrong).exits(1).says("there was no stall whose cause has \"partition\"");
}
