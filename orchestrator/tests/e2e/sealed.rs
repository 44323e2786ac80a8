//! Sealed transactions, on real processes.

use std::{fs, path::Path};

use amp::{
    app::{self, SealKey, Transaction},
    codec,
};
use serde_json::{Value, json};

use crate::support::{Net, property, wait_until};

const SECRET: &[u8] = b"sell everything at dawn";

fn text(net: &Net, node: &str, path: &str) -> String {
    net.request("GET", node, path).send().unwrap().text().unwrap()
}

fn has_secret(bytes: &[u8]) -> bool {
    [SECRET, hex::encode(SECRET).as_bytes()]
        .iter()
        .any(|form| bytes.windows(form.len()).any(|it| it == *form))
}

fn files_with_secret(directory: &Path) -> usize {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let count = |path: &Path| match path.is_dir() {
        true => files_with_secret(path),
        false => has_secret(&fs::read(path).unwrap_or_default()).into(),
    };
    paths.map(|path| count(&path)).sum()
}

fn post(net: &Net, transaction: &Transaction) -> (u16, Value) {
    net.post("p0", "/tx", json!({"raw": hex::encode(codec::encode(transaction))}).to_string())
}

#[test]
fn a_stalled_chain_holds_a_sealed_transaction_nowhere_in_the_clear_and_runs_it_once_it_moves() {
    let net = Net::up("--n 4 --proposers 1 --load 0 --app bytes --set sealed=optional");
    net.run("fault drop prevote").exits(0);
    net.run("fault expect-stall --for 300ms").exits(0);
    let send = format!(r#"tx send {{"data":"{}","fee":77}} --json"#, hex::encode(SECRET));
    let hash =
        net.run(&format!("{send} --seal")).exits(0).json()["hash"].as_str().unwrap().to_owned();
    let validators = ["v0", "v1", "v2", "v3"];
    wait_until("all hold it", || {
        validators.iter().all(|it| net.get(it, "/status")["pending"] == 1)
    });

    let way = text(&net, "orchestrator", &format!("/view/tx/{hash}"));
    assert!(way.contains("into 404 bytes") && way.contains("<b>Opened</b><span>not yet"), "{way}");
    let payload = way.split("title=\"").nth(1).unwrap().split('"').next().unwrap();
    assert_eq!(net.get("v0", &format!("/payloads/{payload}"))["txs"][0], hash);
    let (of_payload, of_tx) = (format!("/payloads/{payload}"), format!("/tx/{hash}"));
    for node in validators.into_iter().chain(["p0"]) {
        for path in [
            "/",
            "/status",
            "/metrics",
            "/consensus",
            "/evidence",
            "/blocks/latest",
            &of_payload,
            &of_tx,
        ] {
            assert!(!has_secret(text(&net, node, path).as_bytes()), "{node} {path}");
        }
    }
    assert_eq!(files_with_secret(&net.file("")), 0);
    // The same search finds a transaction that is not sealed.
    net.run(&send).exits(0);
    assert!(files_with_secret(&net.file("")) > 0);

    net.run("fault heal").exits(0);
    wait_until("it is finalized", || {
        validators.iter().all(|it| net.get(it, &of_tx)["sealed"] == true)
    });
    let receipt = net.get("v0", &of_tx);
    assert_eq!(receipt["priority_fee"], 77, "{receipt}");
    let way = text(&net, "orchestrator", &format!("/view/tx/{hash}"));
    let stages: Vec<&str> =
        way.split("class=\"done\"><b>").skip(1).flat_map(|it| it.split('<').next()).collect();
    assert_eq!(
        stages,
        ["Sealed", "Accepted", "In a payload", "Attested", "Ordered", "Opened", "Run"]
    );
    let audit = net.passes();
    assert_eq!(
        [&property(&audit, "secrecy")["verdict"], &property(&audit, "execution")["checked"]],
        [&json!("pass"), &json!(1)]
    );
}

#[test]
fn a_client_seals_with_the_key_that_any_node_gives_and_a_bad_proof_gets_a_400() {
    let net = Net::up("--n 1 --proposers 1 --load 0 --app bytes --set sealed=required");
    assert_eq!(net.get("v0", "/seal-key"), net.get("p0", "/seal-key"));
    let key: SealKey = serde_json::from_value(net.get("p0", "/seal-key")).unwrap();
    let content = Transaction::new(3, 1, 5000, SECRET);
    let sealed = app::seal(&content, &key, [5; 32]).unwrap();
    assert!(app::seal(&sealed, &key, [5; 32]).unwrap_err().to_string().contains("sealed already"));
    let mut flipped = sealed.body.to_vec();
    flipped[200] ^= 1;
    for (bad, cause) in [
        (Transaction::new(0, 0, 5000, flipped), "proof fails"),
        (Transaction::new(0, 0, 5001, sealed.body.clone()), "proof fails"),
        (Transaction::new(1, 0, 5000, sealed.body.clone()), "this has fee 1"),
        (Transaction::new(0, 0, 5000, sealed.body.slice(1..)), "and 403 bytes"),
        (content, "only sealed transactions"),
    ] {
        let (status, answer) = post(&net, &bad);
        assert!(status == 400 && answer["error"].as_str().unwrap().contains(cause), "{answer}");
    }
    net.run(r#"tx send {"data":"00"}"#).exits(2).says("add --seal");
    net.run("fault load 10 --sealed false").exits(2).says("everything must be sealed");
    assert_eq!(net.get("p0", "/status")["accepted"], 0);

    let garbage = key.encrypt(&[9; 276], 5000, &[6; 32]).unwrap();
    for (transaction, status) in [(garbage, "invalid"), (sealed, "ok")] {
        assert_eq!(post(&net, &transaction).0, 202);
        let path = format!("/tx/{}", transaction.hash());
        wait_until("it has its receipt", || net.get("v0", &path)["status"] == status);
    }
    net.passes();

    net.run("up --detach --set sealed=off").exits(2).says("has sealed = required, not off");
    net.run("up --detach --load 20").exits(0);
    net.run(r#"tx send {"data":"00"} --seal --wait"#).exits(0).says(": ok");
    net.run(r#"fault tx --body {"data":"01"}"#).exits(2).says("add seal = true");
    net.run(r#"fault tx --seal --body {"data":"01"}"#).exits(0);
    net.passes();
}

#[test]
fn what_cannot_be_sealed_is_refused_with_the_reason() {
    let net = Net::new();
    net.run("up --set format=1 --set sealed=optional").exits(2).says("need format 2");
    net.run("up --set powers=1000,1,1,1 --set sealed=optional").exits(2).says("come to 1003");
    net.run("up --set sealed=yes").exits(2).says("required");
    for (script, cause) in [
        ("[testnet]\nsealed = true", "off, optional"),
        ("[load]\nsealed = true", "nothing can be sealed"),
        ("[testnet]\nsealed = 'optional'\n[load]\nsealed = 101", "a percentage"),
        ("[[step]]\ndo = 'byzantine'\nnode = 'v0'\nbehavior = 'false-shares'", "attacks sealed"),
        (
            "[testnet]\nsealed = 'optional'\n[[step]]\ndo = 'validators'\npowers = { v0 = 300 }",
            "come to 303",
        ),
    ] {
        net.write("case.toml", format!("{script}\n[[step]]\ndo = 'heal'"));
        net.run("check case.toml").exits(2).says(cause);
    }
    let net = Net::up("--n 1 --proposers 1 --load 0");
    net.run("tx transfer alice bob 5 --seal").exits(2).says("--set sealed=optional");
    assert_eq!(Net::answer(net.request("GET", "v0", "/seal-key")).0, 404);
    assert!(!net.file("nodes/v0/shares.log").exists());
}
