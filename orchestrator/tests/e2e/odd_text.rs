//! Users' text stays text, wherever it is shown or saved.

use std::{fs, io::Write, process::Command};

use serde_json::{Value, json};

use crate::support::{Net, Ran};

/// Escape codes in their 7-bit and 8-bit forms, a bidi override, what XML forbids, and lines.
const ODD: &str = "a\x1b[31m\x07\u{9b}\x7f\u{202e}\u{fffe}\u{ffff}'\"\\\r\nFORGED\n  FORGED";

#[track_caller]
fn assert_no_control(text: &str) {
    let is_odd =
        |it: char| it.is_control() && it != '\n' || "\u{202e}\u{fffe}\u{ffff}".contains(it);
    assert!(!text.contains(is_odd), "{text:?}");
}

/// Runs a command whose words may hold anything, and checks all that it prints.
#[track_caller]
fn run(net: &Net, words: &[&str]) -> Ran {
    let output = net.command("").args(words).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    for text in [&stdout, &stderr] {
        assert_no_control(text);
        assert!(!text.lines().any(|line| line.trim_start().starts_with("FORGED")), "{text}");
    }
    Ran { code: output.status.code().unwrap(), stdout, stderr }
}

#[test]
fn a_scripts_name_description_and_ids_stay_text_in_every_output() {
    let (net, file) = (Net::new(), format!("{ODD}.toml"));
    // The second fault covers no height that the run gets to, so its id is in a reason too.
    let script = json!({"description": ODD, "testnet": {"n": 2}, "step": [
        {"do": "delay", "latency": "5ms", "id": ODD},
        {"do": "drop", "kinds": ["prevote"], "heights": 1000, "id": format!("{ODD}2")},
        {"do": "wait", "heights": 2},
    ]});
    net.write(&file, toml::to_string(&script).unwrap());
    run(&net, &["check", &file]).exits(0);
    let words = ["run", &file, "--engine", "sim", "--junit", "j.xml", "--dir", ODD];
    run(&net, &words).exits(3).says(r"fault a\u001b[31m\u0007\u009b\u007f\u202e\ufffe\uffff'");

    let outcome = &run(&net, &[&words[..], &["--json"]].concat()).json()["scripts"][0];
    assert_eq!([&outcome["name"], &outcome["description"], &outcome["faults"][0]["id"]], [ODD; 3]);
    let xml = net.output("j.xml");
    assert_no_control(&xml);
    let xml = roxmltree::Document::parse(&xml).unwrap();
    let suite = xml.root_element().first_element_child().unwrap();
    assert!(suite.attribute("name").unwrap().ends_with(r"\r\nFORGED\n  FORGED"));
    let report = net.output(outcome["report"].as_str().unwrap());
    assert_no_control(&report);
    assert!(report.contains(r"<bdi>a\u001b[31m"));
    run(&net, &["report", "--dir", outcome["dir"].as_str().unwrap()]).exits(0);

    let repeat = outcome["repeat"].as_str().unwrap().replacen("amp-testnet", "\"$0\"", 1);
    let mut shell = Command::new("bash");
    shell.args(["-c", &format!("{repeat} --json"), env!("CARGO_BIN_EXE_amp-testnet")]);
    let again = shell.current_dir(net.path("")).output().unwrap().stdout;
    assert_eq!(serde_json::from_slice::<Value>(&again).unwrap()["scripts"][0]["name"], ODD);
}

#[test]
fn an_error_that_quotes_its_input_stays_text() {
    let (net, odd) = (Net::new(), ODD.strip_suffix("\n  FORGED").unwrap());
    net.write(ODD, "n = 0");
    net.write("value.toml", toml::to_string(&json!({"n": ODD})).unwrap());
    net.write("key.toml", toml::to_string(&json!({ODD: 1})).unwrap());
    net.write("junk.toml", ODD);
    for words in [
        &["check", ODD, "value.toml", "key.toml", "junk.toml"][..],
        &["run", odd],
        &["run", odd, "--json"],
        &["explore", "--config", ODD],
        &["explore", "--seeds", ODD],
        &["status", "--dir", odd],
        &["fault", "crash", odd],
        &[ODD],
    ] {
        assert_ne!(run(&net, words).says("error: ").code, 0);
    }
}

#[test]
fn a_running_testnet_shows_odd_text_as_text_and_saves_it_exactly() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    run(&net, &["fault", "delay", "1ms", "--id", ODD]).exits(0);
    let page =
        |node: &str, path: &str| net.request("GET", node, path).send().unwrap().text().unwrap();
    let live = net.get("orchestrator", "/view/live");
    let parts = ["faults", "timeline"].map(|part| live[part].as_str().unwrap().to_owned());
    for text in parts.into_iter().chain([page("v0", "/"), page("orchestrator", "/script")]) {
        assert_no_control(&text);
        assert!(text.contains(r"a\u001b[31m"), "{text}");
    }
    let saved: Value = toml::from_str(&page("orchestrator", "/script")).unwrap();
    assert_eq!(saved["step"][1]["id"], ODD);
    run(&net, &["status"]).exits(0);
    run(&net, &["status", "--json"]).exits(0);
    run(&net, &["down"]).exits(0);
    assert_no_control(&fs::read_to_string(net.file("orchestrator.log")).unwrap());

    let mut log = fs::File::options().append(true).open(net.file("nodes/v0/node.log")).unwrap();
    writeln!(log, "{}", ODD.replace('\n', "")).unwrap();
    run(&net, &["logs"]).exits(0).says(r"v0  a\u001b[31m");
}
