//! `docs/tutorial.md`, followed as a reader would follow it.

use std::fs;

use crate::support::{Net, repository};

/// The page's code blocks in one language.
fn blocks(language: &str) -> Vec<String> {
    let page = fs::read_to_string(repository("docs/tutorial.md")).unwrap();
    let opening = format!("```{language}\n");
    page.split(&opening).skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect()
}

#[test]
fn the_first_script_fails_as_the_page_shows() {
    let (net, shown) = (Net::new(), blocks("text"));
    net.write("outage.toml", &blocks("toml")[0]);
    let mut ran = net.run("run outage.toml --engine sim").exits(1).says("FAIL outage");
    // The verdict's line has the time that the run took.
    for line in shown[0].lines().filter(|it| !it.contains('…') && !it.starts_with("FAIL")) {
        ran = ran.says(line);
    }
    let trace = net.output(".amp-testnet-runs/outage/trace.log");
    for line in shown[1].lines() {
        assert!(trace.contains(line), "the trace lacks {line}");
    }
    net.run("audit --dir .amp-testnet-runs/outage").exits(0);
}

#[test]
fn the_fixed_script_passes_on_processes() {
    let net = Net::new();
    net.write("outage.toml", &blocks("toml")[1]);
    net.run("run outage.toml --junit junit.xml").exits(0).says("PASS outage");
    assert!(net.output("junit.xml").contains("expect-caught-up"));
}
