//! Runs in which nothing is wrong with a correct node, and whose verdict must say just what is so.

use amp::crypto::Hash;
use amp_nodes::store::BLOCKS;

use crate::{
    doctoring::{accuses, doctor, simulate, simulate_to},
    support::property,
};

#[test]
fn transactions_that_all_expired_are_counted_and_prove_no_delivery() {
    let (net, said) = simulate_to(
        0,
        r#"testnet = { app = "bytes", proposers = 1 }
           load = { rate = 0 }
           step = [
             { do = "block", node = "p0" },
             { do = "load", rate = 20 },
             { do = "wait", for = "2s" },
             { do = "load", rate = 0 },
             { do = "wait", heights = 150 },
           ]"#,
    );
    assert!(said.contains("expired transactions: 40") && !said.contains("delivery"), "{said}");
    let audit = net.run("audit --json").exits(0).json();
    assert_eq!(audit["expired"], 40);
    assert_eq!(property(&audit, "delivery")["verdict"], "inconclusive");
    net.run("audit").says("not judged: 40 of the accepted transactions expired");
    net.run("report");
    let page = std::fs::read_to_string(net.file("report.html")).unwrap();
    assert!(page.contains("<b>40 transactions</b> expired"));
}

#[test]
fn a_validator_is_correct_until_it_turns_and_past_the_budget_inclusion_is_not_judged() {
    let (net, _) = simulate_to(
        3,
        r#"step = [
             { do = "delay", latency = "30ms", jitter = "60ms" },
             { do = "wait", heights = 40 },
             { do = "heal" },
             { do = "byzantine", node = "v3", behavior = "silent" },
             { do = "wait", heights = 2 },
             { do = "honest", node = "v3" },
             { do = "byzantine", node = "v2", behavior = "silent" },
             { do = "wait", heights = 2 },
           ]"#,
    );
    let audit = net.run("audit --json").exits(3).json();
    let inclusion = property(&audit, "bounded-inclusion");
    assert_eq!(inclusion["verdict"], "pass");
    assert!(inclusion["note"].as_str().unwrap().contains("budget is exceeded"), "{inclusion}");

    // What it logs once it has turned is not held against anyone, and what came before is.
    doctor(&net, "v3", &BLOCKS, |blocks| blocks.last_mut().unwrap().state_hash = Hash::ZERO);
    std::fs::write(net.file("nodes/v2/wal.log"), "a Byzantine node may write anything").unwrap();
    assert_eq!(net.run("audit --json").exits(3).json()["obstacles"], serde_json::json!([]));
    doctor(&net, "v3", &BLOCKS, |blocks| blocks[9].state_hash = Hash::ZERO);
    accuses(&net, "agreement", "v3", "height 10 has two blocks");
}

#[test]
fn twins_that_both_sign_as_a_guest_get_no_correct_node_accused() {
    let net = simulate(
        r#"load = { rate = 40, mix = { swap = 1 } }
           step = [
             { do = "twin", node = "v3" },
             { do = "byzantine", node = ["v3", "v3-twin"], behavior = "sandwich", proposer = "p0" },
             { do = "wait", heights = 40 },
           ]"#,
    );
    net.run("audit").exits(0).says("pass accountability");
    let kinds = doctor(&net, "v0", &amp_nodes::store::EVIDENCE, |all| {
        all.iter().map(|it| it.kind()).collect::<Vec<&str>>()
    });
    assert!(kinds.contains(&"payloads"), "{kinds:?}");
}
