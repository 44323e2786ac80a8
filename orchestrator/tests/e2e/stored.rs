//! What users have stored. `fixtures/format-1` is a real run, and every release must open it.

use std::fs;

use crate::support::{Net, property, repository};

pub fn fixture() -> Net {
    Net::copy_of(&repository("orchestrator/tests/fixtures/format-1"))
}

#[test]
fn a_run_of_format_1_is_audited_and_resumed() {
    let net = fixture();
    let before = net.run("audit --json").exits(0).json();
    for it in before["properties"].as_array().unwrap() {
        let is_new = ["attestation", "handoff", "block-time", "secrecy", "snapshots"]
            .iter()
            .any(|name| it["name"] == *name);
        assert_eq!(it["checked"].as_u64() > Some(0), !is_new, "{it}");
    }
    net.run("audit").exits(0).says("attestation        not judged: v0 has no starts.log");
    net.run("up --detach --port 0").exits(0);
    assert_eq!(net.get("v1", "/accounts/bob")["balance"], 1_000_000_000_005_u64);
    assert_eq!(net.get("v1", "/evidence")[0]["accused"], "p2");
    net.run("tx transfer alice bob 1 --wait").exits(0);
    let checked = |audit: &serde_json::Value| property(audit, "delivery")["checked"].as_u64();
    let after = net.passes();
    assert!(checked(&after) > checked(&before));
    // The heights since the resumption are judged, and the note is about those before it.
    let attestation = property(&after, "attestation");
    assert_eq!(attestation["verdict"], "pass");
    assert!(attestation["note"].as_str().unwrap().starts_with("not judged"), "{attestation}");
}

#[test]
fn an_unknown_format_is_refused_by_name_and_left_alone() {
    let (audit, up, node) = ("audit", "up --port 0", "node --home .amp-testnet/nodes/v0");
    for (file, lines) in [
        ("cluster.json", &[audit, up, "status"][..]),
        ("testnet.json", &[audit, up]),
        ("genesis.json", &[audit, up]),
        ("journal.jsonl", &[audit, up]),
        ("nodes/v0/node.json", &[up, node]),
        ("nodes/v0/key.json", &[up, node]),
        ("nodes/v0/faults.json", &[up, node]),
        ("nodes/v0/wal.log", &[audit, up]),
        ("nodes/v0/decisions.log", &[audit, up]),
        ("nodes/p0/proposer.log", &[audit, up]),
    ] {
        let net = fixture();
        let mut bytes = fs::read(net.file(file)).unwrap();
        if file.ends_with(".log") {
            bytes[8] = 9;
        } else {
            let text = String::from_utf8(bytes).unwrap();
            bytes = text
                .replace("\"format\": 1", "\"format\": 9")
                .replace("\"format\":1", "\"format\":9")
                .into();
        }
        fs::write(net.file(file), &bytes).unwrap();
        for line in lines {
            let ran =
                net.run(line).says(file).says("this is format 9, and this release reads format");
            assert!([2, 3].contains(&ran.code), "{ran:?}");
        }
        assert_eq!(fs::read(net.file(file)).unwrap(), bytes);
    }
}
