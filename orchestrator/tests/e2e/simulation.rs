//! The simulator and the search. `.ci/run` simulates the whole library, and a range of seeds.

use std::fs;

use serde_json::Value;

use crate::support::{Net, repository};

#[test]
fn a_script_and_a_seed_give_one_trace_and_another_seed_gives_another() {
    let net = Net::new();
    let trace = |dir: &str, seed: u64| {
        net.run(&format!("run power-loss --engine sim --seed {seed} --dir {dir}")).exits(0);
        net.output(&format!("{dir}/power-loss/trace.log"))
    };
    let first = trace("a", 1);
    assert!(first.contains("v1 lost power") && first.contains("gets precommit from v2"));
    assert!(first == trace("b", 1), "one seed gave two traces");
    assert!(first != trace("c", 2), "two seeds gave one trace");
}

#[test]
fn a_simulated_run_that_fails_is_kept_and_audits_alike_from_disk() {
    let (net, script) =
        (Net::new(), fs::read_to_string(repository("fault-scripts/fork-beyond-f.toml")).unwrap());
    net.write("fork.toml", script.replace("violates = [\"agreement\"]", ""));
    let outcome = &net.run("run fork.toml --engine sim --json").exits(1).json()["scripts"][0];
    assert_eq!(outcome["repeat"], "amp-testnet run fork.toml --seed 0 --engine sim");
    let audit = net.run("audit --dir .amp-testnet-runs/fork --json").exits(1).json();
    assert_eq!(audit, outcome["audit"]);
    let resumed = net.run("up --dir .amp-testnet-runs/fork").exits(2).says("holds a simulated run");
    resumed.says("`amp-testnet audit --dir .amp-testnet-runs/fork`");
}

#[test]
fn a_stale_certificate_fails_a_script_that_is_held_to_the_papers_bound() {
    let (net, path) = (Net::new(), repository("fault-scripts/stale-certificate.toml"));
    net.write("s.toml", format!("bound = \"paper\"\n{}", fs::read_to_string(path).unwrap()));
    net.run("run s.toml --engine sim").exits(1).says("the paper's inclusion bound");
}

#[test]
fn a_search_reports_the_same_on_any_number_of_threads() {
    let net = Net::new();
    let search = |jobs: u16| -> Value {
        let mut report = net.run(&format!("explore --seeds 1..8 --jobs {jobs} --json")).json();
        let is_timing = |key: &str| ["seconds", "scenarios_per_minute"].contains(&key);
        report.as_object_mut().unwrap().retain(|key, _| !is_timing(key));
        report
    };
    let report = search(1);
    assert_eq!((&report["scenarios"], &report["failures"]), (&8.into(), &0.into()), "{report}");
    assert!(report["reached"]["later_rounds"]["times"].as_u64() > Some(0));
    assert_eq!(report, search(3));
    assert!(!net.path(".amp-testnet-runs").exists());
}

#[test]
fn an_expectation_fails_on_a_chain_that_is_stuck_and_gives_no_verdict_on_one_that_may_yet_move() {
    let net = Net::new();
    for (fault, code, words) in [
        (r#"do = "cut""#, 1, "in all the time that the protocol may need"),
        (r#"do = "loss", percent = 99.99"#, 3, "though the protocol may need longer"),
    ] {
        let steps = format!(r#"step = [{{{fault}}}, {{do = "expect-progress", heights = 3}}]"#);
        net.write("s.toml", steps + "\nload.rate = 0\ntestnet.repair_interval = \"400ms\"");
        net.run("run s.toml --engine sim").exits(code).says(words);
    }
}

#[test]
fn a_kept_scenario_is_a_valid_script() {
    let net = Net::new();
    net.run("explore --seeds 3 --keep --out kept").exits(0);
    net.run("check kept/seed-3.toml").exits(0);
}

#[test]
fn a_search_refuses_bad_seeds_and_a_file_for_a_directory() {
    let net = Net::new();
    net.run("explore --seeds 9..2").exits(2).says("the first seed is above the last");
    net.run("explore --seeds many").exits(2).says("a range such as 1..1000");
    net.write("file", "");
    net.run("explore --out file").exits(2).says("cannot use file");
}
