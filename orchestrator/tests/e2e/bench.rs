//! The benchmarks' accounting and arguments. No test here depends on how fast the machine is.

use crate::support::Net;

#[test]
fn consensus_counts_every_vote_and_leaves_only_its_plot() {
    let net = Net::new();
    let report = net.run("bench consensus --n 4 --duration 2s --json").exits(0).json();
    // A quorum of three sends two votes each to three peers.
    assert!(report["messages_per_height"].as_f64().unwrap() > 18.0, "{report}");
    assert!(report["cpu_ms_per_height"].as_f64().unwrap() > 0.0, "{report}");
    let left = std::fs::read_dir(net.path("amp-bench")).unwrap();
    assert_eq!(left.map(|it| it.unwrap().file_name()).collect::<Vec<_>>(), ["consensus.svg"]);
}

#[test]
fn check_exits_1_exactly_when_the_report_has_a_missed_target() {
    let net = Net::new();
    let output = net.run("bench consensus --n 7 --duration 2s --check --json");
    let report = output.json();
    let is_met = report["ratio"].as_f64().unwrap() <= report["target"].as_f64().unwrap();
    output.exits(if is_met { 0 } else { 1 });
    assert_eq!(report["verdict"], if is_met { "pass" } else { "fail" });
}

#[test]
fn bad_arguments_start_nothing() {
    let net = Net::new();
    net.run("bench bandwidth --link 10").exits(2).says("has no unit");
    net.run("bench bandwidth --link 1kB/s").exits(2).says("100kB/s to 1Gbit/s");
    net.run("bench bandwidth --proposers 0").exits(2).says("1..=120");
    net.run("bench fairness --n 3").exits(2).says("4..=120");
    net.run("bench consensus --duration 0s").exits(2).says("1s to 5m");
    net.run("up --set protocol=tendermint --set fifo=true").exits(2).says("fifo is AMP's");
    assert!(!net.path("amp-bench").exists());
}
