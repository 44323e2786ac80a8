//! Steps that send transactions, and that assert receipts, accounts, latency and throughput.

use crate::{
    stalls::simulate,
    support::{Net, repository},
};

const PAY: &str = r#"{ do = "tx", id = "pay", body = { from = "alice", to = "bob", amount = 5 } }"#;

#[test]
fn the_script_of_three_regions_says_why_a_wrong_balance_or_latency_fails() {
    let script = std::fs::read_to_string(repository("fault-scripts/region-outage.toml")).unwrap();
    for engine in ["sim", "process"] {
        for (right, wrong, why) in [
            (
                "1_000_000_000_250 }\nwithin = \"30s\"",
                "7 }\nwithin = \"1s\"",
                "expected balance = 7, saw 1000000000250",
            ),
            ("p99 = \"10s\"", "p99 = \"50ms\"", "expected p99 at most 50ms, saw p50 "),
        ] {
            let net = Net::new();
            assert!(script.contains(right));
            net.write("wrong.toml", script.replace(right, wrong));
            net.run(&format!("run wrong.toml --engine {engine}")).exits(1).says(why);
        }
    }
}

#[test]
fn a_failure_shows_what_was_expected_and_what_was_seen() {
    let net = Net::new();
    for (steps, seen) in [
        (
            format!(r#"{PAY}, {{ do = "expect-tx", status = "failed" }}"#),
            "expected pay to be failed, but it was finalized at height",
        ),
        (
            format!(
                r#"{{ do = "cut", from = "p0" }}, {PAY}, {{ do = "expect-tx", id = "pay", within = "3s" }}"#
            ),
            "not finalized within 3s; p0 accepted it, and nothing from p0 reaches v0, v1, v2 and v3",
        ),
        (
            format!(
                r#"{{ do = "block", node = "p0" }}, {PAY}, {{ do = "expect-tx", within = "3s" }}"#
            ),
            "p0 accepted it, and p0 is blocked at v0, v1, v2 and v3",
        ),
        (
            r#"{ do = "expect-account", name = "bob", equals = { coins = 1 }, within = "1s" }"#
                .into(),
            "expected coins = 1, saw no such field in {",
        ),
        (r#"{ do = "expect-throughput", at_least = 150 }"#.into(), "under a load of 100 tx/s"),
        (
            r#"{ do = "crash", node = "v2,v3" }, { do = "expect-throughput", at_least = 20 }"#
                .into(),
            "v2 and v3 are down",
        ),
        (
            r#"{ do = "crash", node = "v2,v3" }, { do = "expect-latency", p50 = "9s" }"#.into(),
            "did not run; the chain is stalled",
        ),
        // Two in three still run quickly, and must not hide the rest.
        (
            r#"{ do = "cut", from = "p0" }, { do = "expect-latency", p99 = "9s" }"#.into(),
            "p99 unbounded",
        ),
        (
            r#"{ do = "load", rate = 50, lifetime = 1 }, { do = "expect-latency", p50 = "9s" }"#
                .into(),
            "did not run",
        ),
    ] {
        simulate(&net, "", &steps).exits(1).says(seen);
    }
}

#[test]
fn an_assertion_with_nothing_to_measure_is_inconclusive() {
    let net = Net::new();
    let (latency, throughput) = (
        r#"{ do = "expect-latency", p99 = "9s" }"#,
        r#"{ do = "expect-throughput", at_least = 1 }"#,
    );
    let account =
        r#"{ do = "expect-account", name = "bob", equals = { balance = 0 }, within = "1s" }"#;
    for (head, step, why) in [
        ("[load]\nrate = 0", latency, "nothing to measure: the load's rate is 0"),
        ("[load]\nrate = 0", throughput, "nothing to measure: the load's rate is 0"),
        ("[testnet]\nproposers = 0", latency, "nothing to measure: no proposer is running"),
        (
            "[load]\nrate = 1",
            r#"{ do = "expect-latency", p99 = "9s", for = "100ms" }"#,
            "no proposer accepted a transaction in 100ms",
        ),
        ("[testnet]\napp = \"bytes\"", account, "has no account named \"bob\""),
    ] {
        simulate(&net, head, step).exits(3).says(why);
    }
}

#[test]
fn each_copy_of_a_transaction_has_its_own_receipt() {
    let body = r#"body = { from = "alice", to = "bob", amount = 5, nonce = 1, expiry = 900 }"#;
    let steps = format!(
        r#"{{ do = "cut", from = "p0" }}, {{ do = "tx", id = "lost", via = "p0", {body} }},
        {{ do = "tx", id = "retry", via = "p1", {body} }}, {{ do = "expect-tx", id = "retry" }},
        {{ do = "tx", id = "again", via = "p1", {body} }}, {{ do = "expect-tx", status = "duplicate" }},
        {{ do = "heal" }}, {{ do = "expect-tx", id = "lost", status = "duplicate" }}"#
    );
    simulate(&Net::new(), "", &steps).exits(0);
}

#[test]
fn neither_a_stale_validator_nor_a_leftover_of_the_load_gives_a_verdict() {
    let net = Net::new();
    let stale = format!(
        r#"{{ do = "partition", groups = [[], ["v3"]] }}, {PAY}, {{ do = "expect-tx" }},
        {{ do = "pause", node = "v0,v1,v2" }},
        {{ do = "expect-account", name = "bob", equals = {{ balance = 1000000000000 }}, within = "1s" }}"#
    );
    simulate(&net, "", &stale).exits(3).says("at the chain's height");
    let leftover = r#"{ do = "wait", heights = 5 }, { do = "load", rate = 0 },
        { do = "expect-throughput", at_least = 1 }"#;
    simulate(&net, "", leftover).exits(3).says("nothing to measure");
}

#[test]
fn a_healthy_chain_between_far_regions_is_neither_stalled_nor_idle() {
    let net = Net::new();
    let far = r#"[testnet]
        regions = { West = "v0,v1,p0,p1", East = "v2,v3,p2" }
        latencies = { West = { East = 900 } }"#;
    let busy =
        r#"{ do = "wait", heights = 5 }, { do = "expect-throughput", at_least = 50, for = "1s" }"#;
    simulate(&net, far, busy).exits(0);
    simulate(&net, far, r#"{ do = "expect-cause", contains = "power", within = "30s" }"#).exits(1);
    simulate(&net, far, r#"{ do = "expect-stall", for = "2s" }"#).exits(2).says("healthy chain");
}

#[test]
fn the_figures_follow_the_load_and_the_links() {
    let net = Net::new();
    let steps = r#"{ do = "wait", heights = 5 }, { do = "expect-throughput", at_least = 390 },
        { do = "expect-latency", p50 = "300ms" },
        { do = "delay", latency = "100ms" }, { do = "expect-latency", p50 = "600ms" }"#;
    // From the proposer, and then a precommit and a whole height, are at least six hops.
    simulate(&net, "[load]\nrate = 400\nduplicates = 1", steps).exits(1).says("step 5");
    simulate(&net, "[load]\nrate = 400", r#"{ do = "expect-throughput", at_least = 410 }"#)
        .exits(1);
    let unindexed = "[testnet]\nindex_transactions = false";
    simulate(&net, unindexed, &format!(r#"{PAY}, {{ do = "expect-tx" }}"#)).exits(0);
}

#[test]
fn a_mistake_is_named_before_anything_starts() {
    let net = Net::new();
    for (steps, cause) in [
        (PAY.replace("alice", "alise"), "no account is named \"alise\""),
        (PAY.replace("5", "\"5\""), "`amount`"),
        (PAY.replace("id =", "via = \"v0\", id ="), "`via` is a proposer"),
        (
            format!(
                r#"{{ do = "stop", node = "p1" }}, {}"#,
                PAY.replace("id =", "via = \"p1\", id =")
            ),
            "p1 is not running",
        ),
        (format!("{PAY}, {PAY}"), "has the id \"pay\" already"),
        (format!(r#"{PAY}, {{ do = "expect-tx", id = "pax" }}"#), "did you mean \"pay\""),
        (r#"{ do = "expect-tx" }"#.into(), "no `tx` step comes before"),
        (
            r#"{ do = "expect-account", name = "bob", equals = {} }"#.into(),
            "`equals` is a table such as",
        ),
        (r#"{ do = "expect-latency", for = "1s" }"#.into(), "needs `p50`, `p99` or both"),
        (r#"{ do = "expect-throughput", at_least = 0 }"#.into(), "above 0"),
        (r#"{ do = "expect-cause", contains = " " }"#.into(), "some words of the cause"),
        // An application's keys are its own, so their case is kept.
        (PAY.replace("amount", "Amount"), "`Amount`"),
    ] {
        simulate(&net, "", &steps).exits(2).says(cause);
    }
    assert!(!net.path(".amp-testnet-runs").exists());
}

#[test]
fn the_steps_work_on_a_running_testnet_and_in_the_script_that_it_saves() {
    let net = Net::up("--load 20");
    net.run("fault tx --body from=alise,to=bob,amount=5").exits(2).says("alise");
    net.run("fault tx --body from=alice,to=bob,amount=5 --via p1")
        .exits(0)
        .says("p1 accepted tx-2");
    net.run(r#"fault tx {"from":"bob","to":"carol","amount":2} --id on"#).exits(0);
    net.run("fault expect-tx tx-2").exits(0).says("as ok");
    net.run("fault expect-account bob --equals balance=1000000000003").exits(0);
    net.run("fault expect-account ../status --equals role=validator --within 200ms").exits(3);
    net.run("fault expect-latency --p50 1h --for 1s").exits(0).says("transactions");
    let script = net.request("GET", "orchestrator", "/script").send().unwrap().text().unwrap();
    net.passes();
    net.write("saved.toml", script);
    net.run("run saved.toml --engine sim").exits(0).says("balance = 1000000000003");
}
