//! `tx send`.

use crate::{processes::SMALL, support::Net};

#[test]
fn tx_send_takes_the_json_of_the_testnets_application() {
    let net = Net::up("--n 1 --proposers 2 --load 0 --app bytes");
    let receipt = net.run(r#"tx send {"data":"c0ffee","fee":7} --via p1 --wait --json"#);
    let receipt = receipt.exits(0).json();
    let block = net.get("v0", &format!("/blocks/{}", receipt["height"]));
    assert_eq!(block["txs"][0]["hash"], receipt["hash"]);
    assert!(block["txs"][0]["priority_fee"] == 7 && receipt["via"] == "p1", "{receipt}");
    for (line, cause) in [
        (r#"send {"data":"00","data":"01"}"#, "`data` is given twice"),
        (r#"send {data:"00"}"#, "bad JSON: key must be a string at line 1 column 2"),
        (r#"send [{"data":"00"}]"#, "one JSON object"),
        (r#"send {"date":"00"}"#, "date"),
        (r#"send {"data":"00","gas":0}"#, "gas must be at least 1"),
        (r#"send {"data":"00","expiry":0}"#, "expiry 0"),
        (r#"send {"data":"00"} --fee 3"#, "give the fee in the JSON"),
        ("transfer alice bob 5", "this testnet runs the app \"bytes\""),
        ("swap alice coin 5", "`amp-testnet tx send JSON`"),
    ] {
        net.run(&format!("tx {line}")).exits(2).says(cause);
    }
    assert_eq!(net.get("p0", "/status")["accepted"], 0);
}

#[test]
fn tx_send_works_on_the_ledger_too() {
    let net = Net::up(SMALL);
    let balance = || net.get("v0", "/accounts/bob")["balance"].as_u64().unwrap();
    let before = balance();
    net.run(r#"tx send {"from":"alice","to":"bob","amount":5} --wait"#).exits(0);
    assert_eq!(balance(), before + 5);
}
