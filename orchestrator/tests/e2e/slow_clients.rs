//! HTTP clients that are idle or slow, in numbers that fill a server.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    sync::Mutex,
    time::Duration,
};

use amp_nodes::limits::{EVENT_STREAMS, HTTP_CONNECTIONS, HTTP_KEPT_ALIVE, HTTP_REQUESTS};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;

use crate::support::{Net, wait_until};

const SLOW_HEAD: &str = "GET /health HTTP/1.1\r\nHost: loc";
const SLOW_BODY: &str = "POST /tx HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{";
const SLOW_CHUNKS: &str =
    "GET /health HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\n";

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")
}

/// Clients that each send `text`, and then nothing.
fn crowd(net: &Net, server: &str, count: usize, text: &str) -> Vec<TcpStream> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(8192)), hard).unwrap();
    let address = net.node(server)["http"].as_str().unwrap().replace("http://", "");
    let connect = |_| {
        let mut client = TcpStream::connect(&address).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        // The server may have turned it away already.
        let _ = client.write_all(text.as_bytes());
        client
    };
    (0..count).map(connect).collect()
}

/// All that the server sends before it hangs up, which it must do.
fn read_until_closed(mut client: &TcpStream) -> String {
    let mut bytes: Vec<u8> = Vec::new();
    if let Err(cause) = client.read_to_end(&mut bytes) {
        assert_eq!(cause.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8(bytes).unwrap()
}

fn read_status(mut client: &TcpStream) -> u16 {
    let mut line = [0; "HTTP/1.1 200".len()];
    client.read_exact(&mut line).unwrap();
    str::from_utf8(&line[9..]).unwrap().parse().unwrap()
}

fn stays_in_control_under_every_crowd(server: &str) {
    // One crowd at a time keeps this process within its file descriptors.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let with_token =
        SLOW_BODY.replace("Host", &format!("Authorization: Bearer {}\r\nHost", net.token()));
    let (idler, follower, pipeline) = (get("/health"), get("/events"), get("/status").repeat(200));
    for text in ["", SLOW_HEAD, SLOW_BODY, SLOW_CHUNKS, &with_token, &idler, &follower, &pipeline] {
        for count in [260, 2000] {
            let _crowd = crowd(&net, server, count, text);
            for path in ["/health", "/status"] {
                let (status, body) = Net::answer(net.request("GET", server, path));
                assert_eq!(status, 200, "{path} among {count} of {text:?}: {body}");
            }
            // A step goes through the orchestrator's routes, and then through each node's.
            for step in [json!({"do": "delay", "latency": "1ms"}), json!({"do": "heal"})] {
                let request = net.request("POST", "orchestrator", "/steps");
                let (status, body) = Net::answer(request.bearer_auth(net.token()).json(&step));
                assert_eq!(status, 200, "{step} among {count} of {text:?}: {body}");
            }
        }
    }
    net.passes();
}

#[test]
fn a_validator_answers_health_and_control_under_every_crowd() {
    stays_in_control_under_every_crowd("v0");
}

#[test]
fn a_proposer_answers_health_and_control_under_every_crowd() {
    stays_in_control_under_every_crowd("p0");
}

#[test]
fn the_orchestrator_answers_health_and_control_under_every_crowd() {
    stays_in_control_under_every_crowd("orchestrator");
}

#[test]
fn every_slow_client_is_told_why_and_then_hung_up_on() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let bodies = crowd(&net, "p0", HTTP_REQUESTS + 4, SLOW_BODY);
    let silent = crowd(&net, "v0", HTTP_CONNECTIONS + 4, "");
    let idlers = crowd(&net, "orchestrator", HTTP_KEPT_ALIVE + 4, &get("/health"));
    let others = [SLOW_HEAD, SLOW_CHUNKS].map(|text| crowd(&net, "orchestrator", 1, text));
    let count = |clients: &[TcpStream], kinds: &[[&str; 2]]| {
        let answers: Vec<String> = clients.iter().map(read_until_closed).collect();
        let is = |answer: &str, kind: &[&str; 2]| kind.iter().all(|part| answer.contains(part));
        let counts = kinds.iter().map(|kind| answers.iter().filter(|it| is(it, kind)).count());
        let counts: Vec<usize> = counts.collect();
        assert_eq!(counts.iter().sum::<usize>(), clients.len(), "{answers:?}");
        counts
    };
    let busy = ["HTTP/1.1 503", "retry-after: 1"];
    assert_eq!(count(&bodies, &[["HTTP/1.1 408", "did not arrive"], busy]), [HTTP_REQUESTS, 4]);
    assert!(count(&silent, &[["HTTP/1.1 408", ""], busy])[1] >= 4);
    count(&idlers, &[["HTTP/1.1 200", "ready"]]);
    for clients in others {
        count(&clients, &[["HTTP/1.1 408", ""]]);
    }
    let transfer = json!({"from": "alice", "to": "bob", "amount": 5});
    assert_eq!(net.post("p0", "/tx", transfer.to_string()).0, 202, "there is room again");
}

#[test]
fn a_client_that_never_reads_is_hung_up_on() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let requests = get("/openapi.json").repeat(200);
    let servers = ["v0", "p0", "orchestrator"];
    let clients = servers.map(|server| crowd(&net, server, 1, &requests).remove(0));
    for (server, mut client) in servers.into_iter().zip(clients) {
        assert_eq!(Net::answer(net.request("GET", server, "/health")).0, 200);
        // Reading would let the server go on, so only a write can tell that it has gone.
        wait_until("the server hangs up", || client.write_all(get("/health").as_bytes()).is_err());
    }
}

#[test]
fn a_pipeline_is_answered_in_order_up_to_the_answer_that_closes_it() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let body = json!({"from": "alice", "to": "bob", "amount": 5}).to_string() + &" ".repeat(5000);
    let post = |framing: String| format!("POST /tx HTTP/1.1\r\nHost: localhost\r\n{framing}");
    let sized = post(format!("Content-Length: {}\r\n\r\n{body}", body.len()));
    let chunks = format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    let chunked = post(format!("Transfer-Encoding: chunked\r\n\r\n{chunks}"));
    let last = get("/nothing").replace("Host", "Connection: close\r\nHost");
    for text in [get("/health").repeat(50), sized.clone(), chunked] {
        let client = crowd(&net, "p0", 1, &text.repeat(2)).remove(0);
        let mut answers = String::new();
        let expected = text.matches("HTTP/1.1").count() * 2;
        while answers.matches('}').count() < expected {
            let mut byte = [0];
            (&client).read_exact(&mut byte).unwrap();
            answers.push(byte[0].into());
        }
        assert_eq!(answers.matches("HTTP/1.1 20").count(), expected, "{answers}");
        (&client).write_all(format!("{last}{sized}").as_bytes()).unwrap();
        let rest = read_until_closed(&client);
        assert!(
            rest.starts_with("HTTP/1.1 404") && rest.matches("HTTP/1.1").count() == 1,
            "{rest}"
        );
    }
    assert_eq!(net.get("p0", "/status")["accepted"], 4);
}

#[test]
fn followers_of_events_are_limited_and_give_their_places_back() {
    let net = Net::up("--n 1 --proposers 1 --load 0");
    let followers = crowd(&net, "v0", EVENT_STREAMS + 4, &get("/events"));
    let mut statuses: Vec<u16> = followers.iter().map(read_status).collect();
    statuses.sort();
    assert_eq!(statuses, [vec![200; EVENT_STREAMS], vec![429; 4]].concat());
    assert_eq!(Net::answer(net.request("GET", "v0", "/blocks/1")).0, 200);
    drop(followers);
    wait_until("there is room", || read_status(&crowd(&net, "v0", 1, &get("/events"))[0]) == 200);
}
