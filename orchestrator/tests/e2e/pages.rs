//! What people look at, as far as that can be checked without a browser.

use crate::support::{Net, wait_until};

fn text(net: &Net, node: &str, path: &str) -> String {
    net.request("GET", node, path).send().unwrap().error_for_status().unwrap().text().unwrap()
}

#[test]
fn a_running_testnet_shows_itself_and_never_its_token() {
    let net = Net::up("--config four");
    net.wait_for_payloads(1);
    net.run("fault cut --from v0 --to v1").exits(0);
    assert!(text(&net, "orchestrator", "/view/live").contains("link one-way"));
    wait_until("a block is shown", || {
        let answer = net.request("GET", "orchestrator", "/view/height/latest").send().unwrap();
        net.get("orchestrator", "/view/live").is_object()
            && answer.text().unwrap().contains("data-tx")
    });
    assert!(text(&net, "v0", "/").contains("<a href=\"/blocks/latest\">"));
    assert!(!text(&net, "p0", "/").contains("/blocks"));
    for path in ["/", "/view/dashboard.js", "/view/live", "/script", "/status"] {
        assert!(!text(&net, "orchestrator", path).contains(&net.token()), "{path}");
        let foreign = net.request("GET", "orchestrator", path).header("host", "other.invalid");
        assert_eq!(Net::answer(foreign).0, 403, "{path}");
    }
    let unknown = format!("/view/tx/{}", "0".repeat(64));
    for (path, status) in [
        ("/view/live?seconds=x", 400),
        ("/view/height/x", 400),
        ("/view/height/0", 404),
        ("/view/tx/x", 400),
        (&unknown, 404),
    ] {
        let (code, body) = Net::answer(net.request("GET", "orchestrator", path));
        assert!(code == status && body["error"].is_string(), "{path}: {code} {body}");
    }
    let scrape = net.output(".amp-testnet/prometheus.yml");
    let address = net.node("p0")["http"].to_string().replace("http://", "");
    assert!(
        scrape.contains(&format!("[{address}]\n        labels: {{node: p0, role: proposer}}")),
        "{scrape}"
    );
    net.write("saved.toml", text(&net, "orchestrator", "/script"));
    net.run("check saved.toml").exits(0).says("a script of 3 steps");

    net.run("fault crash v3").exits(0);
    net.run("down").exits(0);
    net.run("report").exits(0).says("report: .amp-testnet/report.html");
    let report = net.output(".amp-testnet/report.html");
    assert!(report.contains("<b>PASS</b>") && report.contains("cut v0 → v1"));
    assert!(report.contains("v3 crashed") && report.contains("messages dropped"));
    assert!(
        !report.contains(&net.token())
            && !net.output(".amp-testnet/orchestrator.log").contains(&net.token())
    );
}

#[test]
fn the_report_of_a_bundled_fork_outlives_its_run_and_shows_both_blocks() {
    let net = Net::new();
    let ran = net.run("run fork-beyond-f --json").exits(0).json();
    let script = &ran["scripts"][0];
    assert!(script["dir"].is_null() && !net.path(".amp-testnet-runs/fork-beyond-f").exists());
    let report = net.output(script["report"].as_str().unwrap());
    let height =
        &crate::support::property(&script["audit"], "agreement")["violations"][0]["height"];
    for part in [
        "agreement is violated, as the script requires",
        "v2 v3 signed both",
        "messages dropped",
        &format!("fork at height {height}"),
    ] {
        assert!(report.contains(part), "{part}");
    }
    assert_eq!(report.matches(&format!("<b>Height {height}</b>")).count(), 2);
    assert!(!["<script", " src=", " href="].iter().any(|it| report.contains(it)));
}

#[test]
fn a_bundled_script_can_be_listed_printed_and_edited_anywhere() {
    let net = Net::new();
    net.run("list").exits(0).says("partition-heal").says("seven");
    let script = net.run("show partition-heal").exits(0).stdout;
    net.write("mine.toml", &script);
    net.run("check mine.toml").exits(0).says("n = 7");
    // A file wins over a bundled script, but does not change one.
    net.write("seven", "n = 10");
    net.run("check partition-heal").exits(0).says("n = 7");
    net.write("partition-heal", script);
    net.run("check partition-heal").exits(0).says("n = 10");
    net.run("show nothing-like-it").exits(2);
}

#[test]
fn a_closed_pipe_is_no_error() {
    for line in ["completions bash", "list", "show twin", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let net = Net::new();
        let output = net.command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}
