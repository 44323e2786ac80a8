//! Ids with odd characters, and the name of a testnet given for a script or the reverse.

use serde_json::json;

use crate::{processes::SMALL, support::Net};

#[test]
fn a_fault_is_healed_by_its_id_whatever_is_in_it() {
    let net = Net::up(SMALL);
    let ids = ["a,b", "a", "a=b", " a b ", "--odd", "-x", "5", "[\"é\"]", "a/../b?c#d", "a\nb"];
    let fault = |words: &[&str]| {
        let output = net.command("fault").args(words).output().unwrap();
        assert!(output.status.success(), "{words:?}: {output:?}");
    };
    ids.iter().for_each(|id| fault(&["delay", "1ms", "--id", id]));
    for (place, id) in ids.iter().enumerate() {
        let faults = net.get("v0", "/status")["faults"].clone();
        let mut in_force: Vec<&str> =
            faults.as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap()).collect();
        in_force.sort_by_key(|id| ids.iter().position(|it| it == id));
        assert_eq!(in_force, ids[place..]);
        fault(&["heal", id]);
    }
    assert_eq!(net.get("v0", "/status")["faults"], json!([]));
    net.run("fault heal a,b").exits(2).says("no fault with the id \"a,b\" is in force");
}

#[test]
fn a_testnet_given_for_a_script_or_the_reverse_is_told_for_what_it_is() {
    let net = Net::new();
    net.write("net.toml", "description = 'Mine'\nn = 5");
    net.write("s.toml", "[[step]]\ndo = 'heal'");
    net.write("typo.toml", "[[stpe]]\ndo = 'heal'");
    for testnet in ["seven", "net.toml"] {
        net.run(&format!("run {testnet}"))
            .exits(2)
            .says(&format!("{testnet} is a testnet, not a script"))
            .says(&format!("`amp-testnet up --config {testnet}`"));
        net.run(&format!("check {testnet}")).exits(0).says("a testnet with");
    }
    for (command, script) in [("up", "twin"), ("up --detach", "s.toml"), ("init", "s.toml")] {
        net.run(&format!("{command} --config {script}"))
            .exits(2)
            .says(&format!("{script} is a script, not a testnet"))
            .says(&format!("`amp-testnet run {script}`"));
    }
    net.run("show twin --testnet").exits(2).says("twin is a script");
    net.run("run typo.toml").exits(2).says("did you mean \"step\"");
    net.run("check sevne").exits(2).says("did you mean \"seven\"");
    assert!(!net.file("").exists());
}
