//! The runner's verdicts. `.ci/run` plays the whole library of scripts.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{Net, Ran, repository, signal, wait_until};

fn run(net: &Net, steps: &str, flags: &str) -> Ran {
    net.write("s.toml", format!("step = [\n{steps}\n]\n"));
    net.run(&format!("run s.toml {flags}"))
}

#[test]
fn every_testnet_and_script_in_the_repository_is_valid() {
    let files = ["testnets", "fault-scripts", "fault-scripts/long", "fault-scripts/releases"]
        .map(|it| fs::read_dir(repository(it)).unwrap());
    let files: Vec<_> = files
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().path())
        .filter(|it| it.is_file())
        .collect();
    let output = Net::new().command("check").args(&files).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let all: String = files.iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    for behavior in amp_nodes::adversary::BEHAVIORS {
        assert!(
            all.contains(&format!("behavior = \"{}\"", behavior.name)),
            "no script shows {}",
            behavior.name
        );
    }
}

#[test]
fn a_fork_exits_1_and_names_both_blocks_and_who_signed_both() {
    let (net, script) =
        (Net::new(), fs::read_to_string(repository("fault-scripts/fork-beyond-f.toml")).unwrap());
    net.write("fork.toml", script.replace("violates = [\"agreement\"]", ""));
    let ran = net
        .run("run fork.toml")
        .exits(1)
        .says("the fault budget is exceeded")
        .says("v2 v3 signed both");
    let ran = ran.says("v0 finalized block").says("v1 finalized block");
    ran.says("kept in .amp-testnet-runs/fork")
        .says("repeat with: amp-testnet run fork.toml --seed 0");
    net.run("audit --dir .amp-testnet-runs/fork").exits(1).says("FAIL agreement");
}

#[test]
fn a_script_that_must_violate_a_property_fails_if_it_does_not() {
    let net = Net::new();
    net.write("s.toml", "violates = [\"agreement\"]\n[[step]]\ndo = \"wait\"\nheights = 1\n");
    net.run("run s.toml").exits(1).says("must violate agreement");
}

#[test]
fn a_stale_certificate_is_a_delay_and_no_violation() {
    let net = Net::new();
    fs::copy(repository("fault-scripts/stale-certificate.toml"), net.path("s.toml")).unwrap();
    let audit = net.run("run s.toml --json").exits(0).json()["scripts"][0]["audit"].clone();
    assert!(audit["stale_certificate_delays"].as_u64() > Some(0) && audit["verdict"] == "pass");
    assert!(
        audit["delays"].as_array().unwrap().iter().any(|it| it["nodes"] == json!(["v3"])),
        "{audit}"
    );
}

#[test]
fn an_unmet_expectation_exits_1_and_the_steps_that_did_not_run_are_listed() {
    let net = Net::new();
    let steps = r#"{do = "partition", groups = [["v0", "v1"], ["v2", "v3"]], id = "<a & b>"},
        {do = "expect-progress", heights = 3, within = "500ms"},
        {do = "expect-caught-up"},"#;
    run(&net, steps, "--junit out/junit.xml")
        .exits(1)
        .says("step 2 (line 3)")
        .says("not run: 3. expect-caught-up");
    let xml = net.output("out/junit.xml");
    for part in [
        "<failure",
        "<skipped",
        "name=\"bounded-inclusion\"",
        "name=\"step 2: expect-progress",
        "&lt;a &amp; b&gt;",
    ] {
        assert!(xml.contains(part), "{part} is not in {xml}");
    }
    run(&net, r#"{do = "expect-stall", for = "1m"}"#, "").exits(1).says("there was no stall");
    run(&net, r#"{do = "expect-evidence", within = "100ms"}"#, "")
        .exits(1)
        .says("kept in .amp-testnet-runs/s-3");
}

#[test]
fn a_fault_that_never_takes_effect_exits_3() {
    let net = Net::new();
    let steps = r#"{do = "byzantine", node = "v3", behavior = "equivocate", heights = [1000000]},
        {do = "expect-progress", heights = 2},"#;
    let script = run(&net, steps, "--json").exits(3).json()["scripts"][0].clone();
    assert_eq!(
        (&script["verdict"], &script["audit"]["verdict"]),
        (&json!("inconclusive"), &json!("pass"))
    );
    assert!(script["reasons"][0].as_str().unwrap().contains("byzantine-1 never took effect"));
    let steps = r#"{do = "byzantine", node = "v3", behavior = "withhold-stripes"},
        {do = "expect-progress", heights = 2},"#;
    run(&net, steps, "--engine sim").exits(3).says("larger than `stripe_bytes`");
    let steps = r#"{do = "load", rate = 0}, {do = "wait", heights = 9}, {do = "crash", node = "p0", after = "payload", within = "0s"}"#;
    net.write("s.toml", format!("step = [{steps}]\nload.rate = 0"));
    net.run("run s.toml").exits(3).says("the fault took no effect");
}

#[test]
fn the_last_lines_name_the_runs_that_did_not_pass() {
    let net = Net::new();
    net.write("good.toml", r#"step = [{do = "expect-progress", heights = 1}]"#);
    net.write("unmet.toml", r#"step = [{do = "expect-evidence", within = "100ms"}]"#);
    net.write(
        "idle.toml",
        r#"step = [{do = "byzantine", node = "v3", behavior = "equivocate", heights = [1000000]}]"#,
    );
    let last_lines = |line: &str, count: usize| {
        let out = net.run(line).exits(1).stdout;
        let lines: Vec<String> = out.lines().map(String::from).collect();
        lines[lines.len() - count..].to_vec()
    };
    let lines = last_lines("run idle.toml unmet.toml good.toml --engine sim", 3);
    assert!(lines[0].starts_with("fail: unmet: step 1 (line 1), expect-evidence"), "{lines:?}");
    assert!(lines[1].starts_with("inconclusive: idle: the fault byzantine-1 never"), "{lines:?}");
    assert_eq!(lines[2], "1 passed, 1 failed, 1 without a verdict");

    let lines = last_lines("run unmet.toml --engine sim --seeds 1..22", 3);
    assert!(lines[0].starts_with("fail: unmet, seed 20: step 1"), "{lines:?}");
    assert_eq!(lines[1..], ["and 2 more", "0 passed, 22 failed, 0 without a verdict"]);
}

#[test]
fn a_mistake_exits_2_with_its_line_before_anything_starts() {
    let net = Net::new();
    net.write("good.toml", "[[step]]\ndo = \"heal\"\n");
    for (step, complaint) in [
        (r#"do = "partiton""#, "there is no step \"partiton\"\n  did you mean \"partition\"?"),
        (
            r#"do = "crash", nod = "v1""#,
            "the step \"crash\" has no key \"nod\"\n  did you mean \"node\"?",
        ),
        (
            r#"do = "crash", node = "v7""#,
            "no node is named \"v7\"\n  this testnet has v0 to v3 and p0 to p2",
        ),
        (r#"do = "crash", node = "../v1""#, "no node is named \"../v1\""),
        (
            r#"do = "byzantine", node = "v1", behavior = "silnet""#,
            "there is no validator behavior \"silnet\"\n  did you mean \"silent\"?",
        ),
        (
            r#"do = "byzantine", node = "v1", behavior = "inconsistent-stripes""#,
            "inconsistent-stripes is a proposer's behavior, and v1 is a validator",
        ),
        (r#"do = "byzantine", node = "v1", behavior = "censor""#, "censor needs `proposer`"),
        (r#"do = "restart", node = "v1", set = {f = 0}"#, "`set` has no key \"f\""),
        (r#"do = "restart", node = "v1", set = "quota=0""#, "quota is 1 to 2048, not 0"),
        (
            r#"do = "restart", node = "v1", set = {broadcast = "reliable"}"#,
            "all validators need the same `broadcast`; restart v0 v2 v3 too",
        ),
        (r#"do = "load", rate = 1, duplicates = 101"#, "`duplicates` is at most 100"),
        (r#"do = "resume", node = "v1""#, "v1 is running at this point"),
        (r#"do = "heal", id = "slow""#, "no fault with the id \"slow\""),
        (r#"do = "wait", for = 5"#, "`for` is a duration, and 5 has no unit"),
        (r#"do = "bandwidth", rate = 1000"#, "the rate 1000 has no unit"),
        (
            r#"do = "drop", kinds = ["payload"], heights = 5"#,
            "this would drop no message of kind payload, which has no height",
        ),
        (
            r#"do = "drop", kinds = ["polka"], signers = ["v1"]"#,
            "this would drop no message of kind polka, which has no signer",
        ),
        (r#"do = "loss", percent = 101"#, "percent is above 0 and at most 100"),
        (r#"do = "expect-stall", for = "10ms""#, "a healthy chain would pass this too"),
    ] {
        net.write("s.toml", format!("step = [\n{{do = \"heal\"}},\n{{{step}}},\n]"));
        net.run("run good.toml s.toml").exits(2).says(&format!("error: s.toml:3: {complaint}"));
    }
    net.write("s.toml", "[load]\nrate = 5\nn = 7\n[[step]]\ndo = \"heal\"\n");
    net.run("run s.toml")
        .exits(2)
        .says("s.toml:3: [load] has no key \"n\"\n  `n` belongs in [testnet]");
    assert!(!net.path(".amp-testnet-runs").exists());
}

#[test]
fn a_node_that_dies_or_an_interrupt_gives_no_verdict() {
    for (victim, reason) in [("v1", "v1 was killed by SIGKILL"), ("orchestrator", "interrupted")] {
        let net = Net::new();
        net.write("s.toml", "step = [{do = \"heal\"}, {do = \"wait\", for = \"1h\"}]");
        let mut run = net.spawn("run", "run s.toml --dir runs");
        wait_until("the script is under way", || net.output("run.err").contains("healed"));
        let cluster: serde_json::Value =
            serde_json::from_str(&net.output("runs/s/cluster.json")).unwrap();
        match victim {
            "v1" => signal(cluster["nodes"][1]["pid"].as_u64().unwrap(), Signal::SIGKILL),
            _ => signal(run.0.id().into(), Signal::SIGINT),
        }
        assert_eq!(run.0.wait().unwrap().code(), Some(3));
        assert!(net.output("run.out").contains(reason), "{}", net.output("run.out"));
    }
}
