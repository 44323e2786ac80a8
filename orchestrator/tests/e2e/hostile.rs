//! What clients and peers can send to a running node.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::Arc,
};

use amp::{
    app::Transaction,
    limits::{FRAME_BYTES, TRANSACTION_BYTES},
    types::NodeName,
    verifier::Verifier,
};
use amp_nodes::{home::Home, identity::Identity, net::handshake::handshake};
use futures_util::StreamExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::support::{Net, wait_until};

#[test]
fn a_malformed_transaction_gets_a_400_with_the_cause() {
    let net = Net::up("--n 1 --load 0");
    let good = json!({"from": "alice", "to": "bob", "amount": 5});
    let unsigned = hex::encode(amp::codec::encode(&Transaction::new(1, 21, 500, vec![7; 145])));
    for (body, cause) in [
        ("{".into(), "bad JSON"),
        ("[".repeat(100_000), "recursion limit"),
        ("[]".into(), "no transaction"),
        ("5".into(), "a JSON object"),
        (json!({"from": "alice", "to": "bob"}).to_string(), "missing field `amount`"),
        (json!({"from": "alice", "to": "bob", "amount": -1}).to_string(), "-1"),
        (json!({"from": "alice", "to": "bob", "amount": 1, "expiry": 1}).to_string(), "expiry 1"),
        (
            json!([good, {"from": "nobody", "to": "bob", "amount": 1}]).to_string(),
            "transaction 1: no account",
        ),
        (json!({"raw": "zz"}).to_string(), "not the hex"),
        (json!({"raw": unsigned}).to_string(), "not a ledger transaction"),
    ] {
        let (status, answer) = net.post("p0", "/tx", body);
        assert!(
            status == 400 && answer["error"].as_str().unwrap().contains(cause),
            "{status} {answer}"
        );
    }
    assert_eq!(net.get("p0", "/status")["accepted"], 0, "a batch is taken whole or not at all");
    let (status, answer) = net.post("p0", "/tx", json!([good, good]).to_string());
    assert_eq!((status, answer["hashes"].as_array().unwrap().len()), (202, 2));
    for (path, status) in
        [("/blocks/x", 400), ("/blocks/99999999", 404), ("/tx/00", 400), ("/nothing", 404)]
    {
        let answer = Net::answer(net.request("GET", "v0", path));
        assert!(answer.0 == status && answer.1["error"].is_string(), "{path}: {answer:?}");
    }
}

#[test]
fn the_largest_legal_sizes_survive_a_restart_and_larger_ones_are_refused() {
    let net = Net::up("--app bytes --load 0 --proposers 1 --set payload_bytes=1048576");
    let post = |transactions: &[Transaction]| {
        let request =
            net.request("POST", "p0", "/tx").header("content-type", "application/octet-stream");
        Net::answer(request.body(Transaction::join_all(transactions)))
    };
    let sized = |fee: u64, bytes: usize| Transaction::new(fee, 1, 5000, vec![1; bytes]);
    let (status, answer) = post(&[sized(0, TRANSACTION_BYTES + 1)]);
    assert!(status == 400 && answer["error"].as_str().unwrap().contains("the limit is 65536"));
    // These come to exactly one full payload.
    let mut batch: Vec<Transaction> = (0..15).map(|fee| sized(fee, TRANSACTION_BYTES)).collect();
    batch.push(sized(0, TRANSACTION_BYTES - 16 * 28));
    assert_eq!(post(&batch).0, 202);
    net.wait_for_payloads(1);
    net.run("fault crash v0,v1,v2,v3,p0").exits(0);
    net.run("fault restart v0,v1,v2,v3,p0").exits(0);
    let status = net.get("v0", "/status");
    assert_eq!(
        (&status["finalized_payloads"], &status["finalized_bytes"]),
        (&json!(1), &json!(1 << 20))
    );

    net.run("fault cut --from p0").exits(0);
    let refusal =
        std::iter::repeat_with(|| post(&batch)).take(60).find(|(status, _)| *status != 202);
    assert_eq!(refusal.unwrap().0, 429, "a proposer that cannot send fills up");
    // The cut need not be healed, nor the queue drained, for this test to end.
    net.run("fault stop p0").exits(0);
    net.passes();
}

#[test]
fn a_body_over_the_limit_gets_a_413() {
    let net = Net::up("--n 1 --load 0");
    let (status, answer) =
        net.post("p0", "/tx", vec![b' '; amp_nodes::limits::HTTP_BODY_BYTES + 1]);
    assert!(
        status == 413 && answer["error"].as_str().unwrap().contains("limit"),
        "{status} {answer}"
    );
}

#[test]
fn a_malformed_frame_closes_that_one_connection() {
    let net = Net::up("");
    let address = net.node("v0")["p2p"].as_str().unwrap().to_owned();
    wait_until("v0 has all its peers", || {
        net.get("v0", "/status")["peers"].as_array().unwrap().len() == 6
    });
    let peers = net.get("v0", "/status")["peers"].clone();
    for bytes in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0, 0, 0, 4, 9, 0, 0, 0], &[0, 0, 0, 0]] {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.write_all(bytes).unwrap();
        // This returns only when the node has hung up.
        let _ = stream.read_to_end(&mut Vec::new());
    }
    wait_until("the handshakes have failed", || net.count("v0", "failed_handshakes") >= 3);

    let guest = |name| Identity {
        name,
        key: amp::crypto::SecretKey::from_seed([7; 32]),
        enrolment: None,
        verifier: Verifier::new(Arc::new(Home(net.file("nodes/v0")).genesis().unwrap())),
        app: amp::app::bundled().remove(0),
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let connect = async |name| {
            handshake(tokio::net::TcpStream::connect(&address).await.unwrap(), &guest(name)).await
        };
        assert!(connect(NodeName::validator(1)).await.is_err(), "a stranger passed for v1");
        for bytes in [&[0, 0, 0, 2, 0xff, 0xff][..], &(FRAME_BYTES as u32 + 1).to_be_bytes()] {
            let mut link = connect(NodeName::proposer(9)).await.unwrap();
            link.writer.write_all(bytes).await.unwrap();
            while let Some(Ok(_)) = link.reader.next().await {}
        }
    });
    wait_until("both frames are counted", || net.count("v0", "malformed_frames") == 2);
    wait_until("only the guest has gone", || net.get("v0", "/status")["peers"] == peers);
    net.passes();
}

#[test]
fn every_route_that_changes_anything_needs_the_token() {
    let net = Net::up("--n 1 --proposers 1");
    let mut guarded = 0;
    for node in ["v0", "p0", "orchestrator"] {
        for (path, methods) in net.get(node, "/openapi.json")["paths"].as_object().unwrap() {
            // Anyone may send a transaction.
            let is_open = path == "/tx" || path == "/rpc";
            let changes = methods.as_object().unwrap().keys().filter(|it| *it != "get" && !is_open);
            for method in changes.map(|it| it.to_uppercase()) {
                let request = || net.request(&method, node, path).json(&json!({}));
                assert_eq!(Net::answer(request()).0, 401, "{method} {path}");
                assert_eq!(Net::answer(request().bearer_auth("")).0, 401, "{method} {path}");
                assert_eq!(
                    Net::answer(request().bearer_auth(&net.token()[1..])).0,
                    401,
                    "{method} {path}"
                );
                guarded += 1;
            }
        }
    }
    assert!(guarded >= 10, "{guarded}");
    let step = |body| {
        Net::answer(
            net.request("POST", "orchestrator", "/steps").bearer_auth(net.token()).json(&body),
        )
    };
    assert_eq!(step(json!({"do": "delay", "latency": "1ms", "id": "slow"})).1["id"], "slow");
    assert_eq!(net.get("v0", "/status")["faults"][0]["kind"], "delay");
    assert_eq!(step(json!({"do": "crash", "node": "v7"})).0, 400);
    assert_eq!(step(json!({"do": "expect-progress", "heights": 1000, "within": "1ms"})).0, 409);
    let foreign = net.request("POST", "p0", "/tx").header("origin", "http://example.test");
    assert_eq!(Net::answer(foreign).0, 403);
    net.passes();
}
