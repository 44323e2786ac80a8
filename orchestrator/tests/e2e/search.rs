//! Searching in CI: `run --seeds`, and `explore` with a time, a testnet and JUnit.

use std::{fs, path::Path, process::Command};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Net, property, repository, signal, wait_until};

const SHORT: &str = "testnet.n = 1\nload.rate = 10\nstep = [{do = 'wait', heights = 3}]";

/// The name of each suite in a JUnit file, with its failures and its errors.
fn suites(net: &Net, file: &str) -> Vec<String> {
    let xml = net.output(file);
    let document = roxmltree::Document::parse(&xml).unwrap();
    let suites = document.descendants().filter(|it| it.has_tag_name("testsuite"));
    let describe = |suite: roxmltree::Node| {
        let [name, failures, errors] =
            ["name", "failures", "errors"].map(|key| suite.attribute(key).unwrap());
        format!("{name}: {failures} {errors}")
    };
    suites.map(describe).collect()
}

/// Runs a command that `amp-testnet` printed, and returns its first outcome.
fn repeat(net: &Net, command: &Value) -> Value {
    let words = command.as_str().unwrap().strip_prefix("amp-testnet ").unwrap();
    net.run(&format!("{words} --json")).json()["scripts"][0].take()
}

fn toml_file(net: &Net, path: &str) -> Value {
    toml::from_str(&net.output(path)).unwrap()
}

#[test]
fn each_seed_has_its_own_outcome_directory_suite_and_command() {
    let net = Net::new();
    net.write("good.toml", SHORT);
    net.write("bad.toml", format!("violates = ['agreement']\n{SHORT}"));
    let ran = net.run("run good.toml bad.toml --seeds 4..5 --engine sim --junit j.xml --json");
    let ran = ran.exits(1).json();
    assert_eq!(
        suites(&net, "j.xml"),
        ["good, seed 4: 0 0", "good, seed 5: 0 0", "bad, seed 4: 2 0", "bad, seed 5: 2 0"]
    );
    assert!(ran["scripts"][0]["dir"].is_null());
    let trace = |it: &Value| net.output(&format!("{}/trace.log", it["dir"].as_str().unwrap()));
    let (fourth, fifth) = (&ran["scripts"][2], &ran["scripts"][3]);
    assert_eq!(
        (&fifth["seed"], &fifth["dir"]),
        (&json!(5), &json!(".amp-testnet-runs/bad-seed-5"))
    );
    assert!(trace(fourth) != trace(fifth));
    assert!(trace(&repeat(&net, &fifth["repeat"])) == trace(fifth));
}

#[test]
fn a_script_runs_under_several_seeds_on_processes() {
    let net = Net::new();
    net.write("s.toml", SHORT);
    let ran = net.run("run s.toml --seeds 1..2 --dir kept").exits(0);
    ran.says("PASS s, seed 1").says("PASS s, seed 2").says("2 passed");
    net.run("audit --dir kept/s-seed-2").exits(0);
}

#[test]
fn bad_flags_and_paths_are_refused_before_anything_starts() {
    let net = Net::new();
    net.write("s.toml", SHORT);
    net.write("long.toml", format!("step = [{}]", "{do = 'heal'},".repeat(101)));
    net.write("net.toml", "n = 4\nquota = 'many'");
    net.write("file", "");
    for (line, cause) in [
        ("run s.toml --seeds 1..2 --seed 3", "cannot be used with"),
        ("run s.toml --seeds 1..", "at most 10000 runs"),
        ("run s.toml s.toml --seeds 1..5001", "at most 10000 runs"),
        ("run long.toml --seeds 1..10000", "at most 1000000 steps"),
        ("run s.toml --dir file/runs", "cannot use file/runs"),
        ("run s.toml --junit file/j.xml", "cannot write file/j.xml"),
        ("run --junit s.toml long.toml", "the results would replace it"),
        ("explore --junit .", "cannot write ."),
        (&format!("explore --out new/{}", "x".repeat(300)), "cannot use new/x"),
        ("explore --duration 10", "10 has no unit"),
        ("explore --duration 0s", "more than 0"),
        ("explore --config sevn", "did you mean \"seven\""),
        ("explore --config net.toml", "net.toml:2"),
        ("explore --config s.toml", "is a script, not a testnet"),
    ] {
        net.run(line).exits(2).says(cause);
        assert_eq!(fs::read_dir(net.path("")).unwrap().count(), 4, "{line} left something");
    }
    assert_eq!(net.output("s.toml"), SHORT);
}

#[test]
fn a_search_ends_with_its_time_or_its_seeds_and_says_which_ran() {
    let net = Net::new();
    net.write("net.toml", "n = 1\napp = 'bytes'");
    let ran = net.run("explore --config net.toml --seeds 3 --duration 1h --junit j.xml").exits(0);
    ran.says("seed 3 ran on net.toml\n").says("PASS: 1 scenario,");
    assert_eq!(suites(&net, "j.xml"), ["explore net.toml: 0 0"]);

    let report = net.run("explore --config net.toml --duration 3s --jobs 1 --json").json();
    assert!(report["ran_out_of_time"] == true && report["seconds"].as_f64() >= Some(3.0));
    // A machine may be too busy to end even one, and that is no pass.
    let (seeds, verdict) = match report["scenarios"].as_u64().unwrap() {
        0 => (Value::Null, "inconclusive"),
        count => (json!({"first": 1, "last": count}), "pass"),
    };
    assert_eq!((&report["seeds"], &report["verdict"]), (&seeds, &json!(verdict)), "{report}");

    for engine in ["sim", "process"] {
        let line =
            format!("explore --config random --duration 1ns --junit j.xml --engine {engine}");
        net.run(&line).exits(3).says("no seed ran on random before the time was up");
        assert_eq!(suites(&net, "j.xml"), ["explore random: 0 1"]);
    }
}

#[test]
fn an_unfinished_search_never_leaves_a_pass() {
    let net = Net::new();
    net.write("net.toml", "n = 1\napp = 'bytes'");
    net.run("explore --config net.toml --seeds 1 --junit j.xml").exits(0);
    let line = "explore --config net.toml --seeds 7.. --duration 1h --jobs 1 --keep --out o";
    let mut search = net.spawn("search", &format!("{line} --junit j.xml"));
    wait_until("two seeds have run", || net.path("o/seed-8.toml").exists());
    assert_eq!(suites(&net, "j.xml"), ["explore net.toml: 0 1"]);
    signal(search.0.id().into(), Signal::SIGINT);
    assert_eq!(search.0.wait().unwrap().code(), Some(3));
    let xml = net.output("j.xml");
    assert!(xml.contains("seeds 7..") && xml.contains("was interrupted"), "{xml}");
}

#[test]
fn a_search_holds_the_testnet_and_draws_the_faults() {
    let net = Net::new();
    // A file that has the name of a setting's value is not what the setting means.
    net.write("bytes", "");
    net.write("one.toml", "n = 1\nproposers = 0\napp = 'bytes'");
    net.write("sparse.toml", "n = 6\ndegree = 3\nproposers = 1\napp = 'bytes'");
    net.write("baseline.toml", "protocol = 'tendermint'\napp = 'bytes'\nblock_parts = 3");
    for (config, seed) in
        [("one.toml", 2), ("sparse.toml", 0), ("baseline.toml", 2), ("weighted", 2)]
    {
        net.run(&format!("explore --config {config} --seeds 1..2 --keep --out {config}.d"))
            .exits(0);
        let [first, second] = [1, 2].map(|seed| format!("{config}.d/seed-{seed}.toml"));
        assert_ne!(toml_file(&net, &first)["step"], toml_file(&net, &second)["step"]);
        let given = if config == "weighted" { "testnets/weighted.toml" } else { config };
        let given = if net.path(given).exists() { net.path(given) } else { repository(given) };
        fs::copy(given, net.path("given.toml")).unwrap();
        let mut files =
            net.run(&format!("check given.toml {second} --json")).json()["files"].take();
        files[0]["testnet"]["seed"] = seed.into();
        assert_eq!(files[0]["testnet"], files[1]["testnet"]);
    }
}

/// Runs a program of `examples/`, which `cargo test` builds unless it is told which targets to.
fn example(net: &Net, name: &str, line: &str) -> Value {
    let path = Path::new(env!("CARGO_BIN_EXE_amp-testnet")).with_file_name("examples").join(name);
    assert!(path.exists(), "this test needs `cargo build --workspace --examples`");
    let mut command = Command::new(path);
    let output = command.args(line.split(' ')).arg("--json").current_dir(net.path("")).output();
    serde_json::from_slice(&output.unwrap().stdout).unwrap()
}

#[test]
fn a_search_runs_a_users_application() {
    let net = Net::new();
    net.write("net.toml", "app = 'auction'");
    net.run("explore --config net.toml").exits(2).says("there is no app \"auction\"");
    let report = example(&net, "auction", "explore --config net.toml --seeds 1..3 --keep --out o");
    assert_eq!((&report["verdict"], &report["scenarios"]), (&json!("pass"), &json!(3)), "{report}");
    assert_eq!(toml_file(&net, "o/seed-1.toml")["testnet"]["app"], "auction");
}

#[test]
fn a_bug_in_a_users_application_is_shrunk_on_the_users_testnet_and_repeats() {
    let net = Net::new();
    net.write("net.toml", "n = 2\nproposers = 2\napp = 'tally'\nquota = 9");
    let line = "explore --config net.toml --fail-fast --seeds 1..20 --jobs 1 --junit j.xml";
    let found = &example(&net, "tally", line)["found"][0];
    assert!(found["kind"] == "execution" && found["steps"].as_u64() <= Some(2), "{found}");
    let mut saved = toml_file(&net, found["script"].as_str().unwrap())["testnet"].take();
    saved.as_object_mut().unwrap().remove("seed");
    assert_eq!(saved, toml_file(&net, "net.toml"));

    let (program, words) = found["repeat"].as_str().unwrap().split_once(" run ").unwrap();
    assert!(program.contains("examples/tally"), "{program}");
    let again = &example(&net, "tally", &format!("run {words}"))["scripts"][0];
    assert_eq!(
        property(&again["audit"], "execution")["violations"][0]["message"],
        found["message"]
    );
    assert_eq!(suites(&net, "j.xml"), ["explore net.toml: 2 0"]);
    assert!(net.output("j.xml").contains(words));
}

#[test]
fn searches_share_a_missing_directory() {
    let net = Net::new();
    net.write("net.toml", "n = 1\napp = 'bytes'");
    let start = |number: usize| {
        let keep = ["", "--keep"][number % 2];
        net.spawn(
            &number.to_string(),
            &format!("explore --config net.toml --seeds 1 --out a/b {keep}"),
        )
    };
    let mut searches: Vec<_> = (0..8).map(start).collect();
    assert!(searches.iter_mut().all(|it| it.0.wait().unwrap().success()));
    let names = fs::read_dir(net.path("a/b")).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(names.collect::<Vec<_>>(), ["seed-1.toml"]);
}
