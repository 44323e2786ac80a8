//! Tools for editing the logs of a run, and for reading what the auditor then says.

use std::sync::Arc;

use amp::{
    crypto::{Hash, PayloadId, SecretKey},
    effect::Time,
    types::{Block, NodeName, ValidatorId},
    verifier::{Signer, Verifier},
};
use amp_nodes::{
    home::Home,
    store::{BLOCKS, Disk, Log, Name, log},
};
use borsh::{BorshDeserialize, BorshSerialize};
use serde_json::json;

use crate::support::{Net, property};

pub const VALIDATORS: [&str; 4] = ["v0", "v1", "v2", "v3"];

/// Edits a log's records, each with the time at which it was written.
pub fn doctor_timed<T: BorshSerialize + BorshDeserialize, R>(
    net: &Net,
    node: &str,
    name: &Name<T>,
    edit: impl FnOnce(&mut Vec<(T, Time)>) -> R,
) -> R {
    let log = Log::open(&Disk::at(&net.file("nodes").join(node)), name).unwrap();
    let mut records = log.reader().map(Result::unwrap).map(|it| (it.record, it.time)).collect();
    let result = edit(&mut records);
    log.truncate(log::START).unwrap();
    for (record, time) in &records {
        log.append(record, *time).unwrap();
    }
    result
}

/// Edits a log's records. Each place in the log keeps its time.
pub fn doctor<T: BorshSerialize + BorshDeserialize, R>(
    net: &Net,
    node: &str,
    name: &Name<T>,
    edit: impl FnOnce(&mut Vec<T>) -> R,
) -> R {
    doctor_timed(net, node, name, |timed| {
        let (mut records, times): (Vec<T>, Vec<Time>) = timed.drain(..).unzip();
        let result = edit(&mut records);
        let last = times.last().copied().unwrap_or_default();
        timed.extend(records.into_iter().zip(times.into_iter().chain(std::iter::repeat(last))));
        result
    })
}

/// Changes the chain alike at every validator and mends its hashes, so that they all still agree.
pub fn doctor_chain(net: &Net, edit: impl Fn(&mut [Block])) {
    for node in VALIDATORS {
        doctor(net, node, &BLOCKS, |blocks| {
            edit(blocks);
            (1..blocks.len()).for_each(|place| blocks[place].parent = blocks[place - 1].hash());
        });
    }
}

/// Simulates a script, which must end with `code`. Returns its run and what `run` said.
pub fn simulate_to(code: i32, script: &str) -> (Net, String) {
    let net = Net::new();
    net.write("case.toml", script);
    let said = net.run("run case.toml --engine sim --seed 0 --dir runs").exits(code).stdout;
    (Net::copy_of(&net.path("runs/case")), said)
}

pub fn simulate(script: &str) -> Net {
    simulate_to(0, script).0
}

pub fn simulate_bundled(name: &str) -> Net {
    let path = crate::support::repository(&format!("fault-scripts/{name}.toml"));
    simulate(&std::fs::read_to_string(path).unwrap())
}

pub fn copy(net: &Net) -> Net {
    Net::copy_of(&net.file(""))
}

/// A simulated run stores no keys, since they follow from its seed.
pub fn key(net: &Net, node: &str) -> SecretKey {
    Home(net.file("nodes").join(node)).key().unwrap_or_else(|_| {
        let (secret, name) =
            (Hash::of("amp/simulation", &0_u64), node.parse::<NodeName>().unwrap());
        SecretKey::from_seed(*Hash::of("amp/node-key", &(secret, name)).as_bytes())
    })
}

pub fn signer(net: &Net, index: u16) -> Signer {
    let verifier = Verifier::new(Arc::new(Home(net.file("")).genesis().unwrap()));
    Signer::new(ValidatorId(index), key(net, &format!("v{index}")), verifier)
}

#[track_caller]
pub fn fails(net: &Net, name: &str, height: u64, node: &str, payload: Option<PayloadId>) -> String {
    let audit = net.run("audit --json").exits(1).json();
    let found = property(&audit, name);
    let violation = &found["violations"][0];
    assert_eq!(
        (&found["verdict"], &violation["height"]),
        (&json!("fail"), &json!(height)),
        "{found}"
    );
    assert!(violation["nodes"].as_array().unwrap().contains(&json!(node)), "{found}");
    assert_eq!(violation["payload"], json!(payload), "{found}");
    let message = violation["message"].as_str().unwrap();
    let names = [height.to_string(), node.into(), payload.map(|id| id.short()).unwrap_or_default()];
    assert!(names.iter().all(|name| message.contains(name)), "{message}");
    net.run("audit").exits(1).says(&format!("FAIL {name}")).says(message.lines().next().unwrap());
    message.into()
}

/// The property must have a violation that names `node` and says `text`.
#[track_caller]
pub fn accuses(net: &Net, name: &str, node: &str, text: &str) {
    let audit = net.run("audit --json").exits(1).json();
    let found = property(&audit, name);
    let is_it = |violation: &serde_json::Value| {
        violation["nodes"].as_array().unwrap().contains(&json!(node))
            && violation["message"].as_str().unwrap().contains(text)
    };
    assert!(
        found["violations"].as_array().unwrap().iter().any(is_it),
        "{text:?} is not in {found}"
    );
}
