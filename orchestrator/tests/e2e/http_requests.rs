//! Mistakes in requests: in their JSON, and in their methods.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use crate::support::Net;

/// Each line of `cases` is a body, then ` => `, then what the error must say.
#[track_caller]
fn assert_refused(net: &Net, route: &str, cases: &str) {
    let [method, server, path] = route.split(' ').collect::<Vec<&str>>().try_into().unwrap();
    for (body, cause) in cases.trim().lines().map(|line| line.split_once(" => ").unwrap()) {
        let request = net.request(method, server, path).bearer_auth(net.token());
        let (status, answer) = Net::answer(request.body(body.to_owned()));
        let error = answer["error"].as_str().unwrap_or_default();
        assert!(status == 400 && error.contains(cause), "{body:.200}: {status} {answer}");
        assert!(error.len() < 1000, "{error}");
    }
}

#[test]
fn a_mistake_in_a_transaction_gets_a_400_that_names_the_field() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let cases = r#"
        {"from": "alice", "to": "bob", "amount": "5"} => `amount`: invalid type: string "5", expected a whole number
        {"from": "alice", "to": "bob", "amount": 1.5} => `amount`
        {"from": "alice", "to": "bob", "amount": null} => `amount`
        {"from": "alice", "to": "bob", "amount": 1e999} => `amount`
        {"from": "alice", "to": "bob", "amount": 18446744073709551616} => `amount`
        {"from": "alice", "to": "bob", "amount": 5, "amount": 6} => `amount` is given twice
        {"from": "alice", "to": "bob", "amount": 5, "fee": 1, "priority_fee": 2} => `fee`
        {"from": "alice", "to": "bob", "amount": 5, "nonce": -1} => `nonce`
        {"from": "alice", "to": "bob", "amount": 5, "memo": 1} => `memo`
        {"from": ["alice"], "to": "bob", "amount": 5} => `from`
        {"from": "alice", "to": "nobody", "amount": 5} => `to`
        {"from": "alice", "sell": "gold", "amount": 5} => `sell`
        {"from": "alice", "sell": 1, "amount": 5} => `sell`
        [{"from": "alice", "to": "bob", "amount": 5}, {"from": "bob", "to": 7}] => transaction 1: `to`
        [{"from": "alice", "to": "bob", "amount": 5}, {"to": "a", "to": "b"}] => `[1]`: `to` is given twice
        {"raw": 5} => `raw`
        {"raw": "00", "raw": "00"} => `raw` is given twice"#;
    assert_refused(&net, "POST p0 /tx", cases);
    let long = "é".repeat(100_000);
    assert_refused(&net, "POST p0 /tx", &format!(r#"{{"amount": "{long}"}} => a whole number"#));
    assert_eq!(net.get("p0", "/status")["accepted"], 0);

    let net = Net::up("--n 1 --proposers 1 --load 0 --app bytes");
    let cases = r#"
        {"data": "0g"} => `data`
        {"data": [1]} => `data`
        {"fee": 1} => `data`
        {"data": "00", "gas": "1"} => `gas`
        {"data": "00", "gas": 0} => gas must be
        {"data": "00", "data": "01"} => `data` is given twice"#;
    assert_refused(&net, "POST p0 /tx", cases);
    let large = "00".repeat(amp::limits::TRANSACTION_BYTES + 1);
    assert_refused(&net, "POST p0 /tx", &format!(r#"{{"data": "{large}"}} => `data` has 65537"#));
    assert_eq!(net.get("p0", "/status")["accepted"], 0);
}

#[test]
fn so_does_a_mistake_in_a_step_or_a_control_request() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let cases = r#"
        {"do": "loss", "percent": 5, "percent": 6} => `percent` is given twice
        {"do": "crash", "node": "v0", "power_loss": true, "Power-Loss": false} => `power_loss` is given twice
        {"do": "loss", "percent": "some"} => `percent`
        {"do": "crash", "node": 7} => `node`
        {"do": "partition", "groups": [["v0"], [true]]} => `groups`
        {"do": "bandwidth", "rate": 5} => `rate`
        {"do": "explode"} => `do`"#;
    assert_refused(&net, "POST orchestrator /steps", cases);
    let cases = r#"
        [] => a JSON object
        {"links": [], "links": []} => `links` is given twice
        {"allies": ["v0", 1]} => `allies[1]`
        {"links": [{"id": 1, "rule": {"do": "cut"}}]} => `links[0].id`
        {"links": [{"id": "a", "rule": {"percent": 5, "do": "lose"}}]} => `links[0].rule.do`
        {"links": [{"id": "a", "rule": {"do": "loss", "percent": "5"}}]} => `links[0].rule.percent`
        {"links": [{"id": "a", "rule": {"do": "delay", "latency": "1s", "jitter": "x"}}]} => `links[0].rule.jitter`
        {"links": [{"id": "a", "rule": {"do": "drop", "scope": {"rounds": 1}}}]} => `links[0].rule.scope`: `rounds`
        {"links": [{"id": "a", "rule": {"do": "cut", "do": "cut"}}]} => `links[0].rule`: `do` is given twice
        {"behaviors": [{"id": "a", "behavior": "flood", "options": {"rate": "5"}}]} => `behaviors[0].options.rate`"#;
    assert_refused(&net, "PUT v0 /control/faults", cases);
    let cases = r#"
        [] => a JSON object
        {"power_loss": "yes"} => `power_loss`
        {"after": "lunch"} => `after`
        {"after": "prevote"} => `after`
        {"after": null, "after": null} => `after` is given twice"#;
    assert_refused(&net, "POST p0 /control/crash", cases);
    assert_refused(&net, "POST p0 /control/disk", r#""empty" => `full` or `failing`"#);
    assert_eq!(net.get("v0", "/status")["faults"], serde_json::json!([]));
    net.passes();
}

#[test]
fn head_answers_as_get_does_and_a_405_says_what_is_allowed() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    for server in ["v0", "p0", "orchestrator"] {
        for (path, methods) in net.get(server, "/openapi.json")["paths"].as_object().unwrap() {
            let path = path.replace("{height}", "1");
            let send = |method| {
                net.request(method, server, &path).bearer_auth(net.token()).send().unwrap()
            };
            let [get, head] = ["GET", "HEAD"].map(send);
            assert_eq!(head.status(), get.status(), "{server} {path}");
            assert_eq!(head.headers()["content-type"], get.headers()["content-type"]);

            let methods = methods.as_object().unwrap().keys().map(|it| it.to_uppercase());
            let allowed = methods.collect::<Vec<String>>().join(", ").replace("GET", "GET, HEAD");
            let refusal = send("DELETE");
            assert_eq!(refusal.status(), 405, "{server} {path}");
            assert_eq!(refusal.headers()["allow"], allowed, "{server} {path}");
            assert!(refusal.text().unwrap().contains("does not take DELETE"));
        }
    }
    // An answer to HEAD has no body and comes to an end, even where that to GET never does.
    let address = net.node("v0")["http"].as_str().unwrap().replace("http://", "");
    for (path, header) in [("/events", "text/event-stream"), ("/health", "content-length: 14")] {
        let (mut client, mut answer) = (TcpStream::connect(&address).unwrap(), String::new());
        client.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        write!(client, "HEAD {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            .unwrap();
        client.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(header) && answer.ends_with("\r\n\r\n"), "{answer}");
    }
}
