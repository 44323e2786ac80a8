use std::time::Duration;

use amp::{
    crypto::{Hash, PayloadId, ValueId},
    types::{ProposerRecord, Receipt, Status, Transaction},
};
use amp_nodes::store::PROPOSER;
use serde_json::json;

use super::*;
use crate::{
    audit::Facts,
    rundir::{journal, journal::Event},
    spec::{input::Document, testnet::Testnet},
};

const P0: NodeName = NodeName::proposer(0);
const PAYLOAD: PayloadId = PayloadId::from_bytes([1; 32]);

fn testnet() -> Testnet {
    Testnet::read(&Document::from_json(json!({"proposers": 1})).root(), None, &amp::app::bundled())
        .unwrap()
}

fn case() -> Case {
    let testnet = testnet();
    Case {
        genesis: testnet.genesis(&Hash::from_bytes([0; 32])),
        app: amp::app::bundled().remove(0),
        ageing: 0,
        facts: Facts::default(),
        disks: testnet.nodes().into_iter().map(|name| (name, Disk::in_memory())).collect(),
    }
}

fn append<T: BorshSerialize + BorshDeserialize>(
    case: &Case,
    place: usize,
    log: &Name<T>,
    ms: u64,
    record: &T,
) {
    let log = Log::recover(&case.disks[place].1, log, |_| Ok(())).unwrap();
    log.append(record, Duration::from_millis(ms)).unwrap();
}

fn block(height: Height, payloads: &[PayloadId]) -> Block {
    let (hash, value) = (Hash::from_bytes([0; 32]), ValueId::from_bytes([0; 32]));
    let receipt =
        |status| Receipt { hash, payload: 0, priority_fee: 0, gas: 1, status, note: String::new() };
    let receipts = payloads.iter().flat_map(|_| [Status::Ok, Status::Duplicate].map(receipt));
    Block {
        height,
        parent: hash,
        value,
        state_hash: hash,
        payloads: payloads.into(),
        receipts: receipts.collect(),
    }
}

/// One transaction comes at 100 ms and two at 130. The first two are cut at 150.
fn accept(case: &Case) -> [Transaction; 3] {
    let all = [0, 1, 2].map(|fee| Transaction::new(fee, 1, 9, Vec::new()));
    append(case, 4, &PROPOSER, 100, &ProposerRecord::Accepted(all[..1].into()));
    append(case, 4, &PROPOSER, 130, &ProposerRecord::Accepted(all[1..].into()));
    append(case, 4, &PROPOSER, 150, &ProposerRecord::Cut { id: PAYLOAD, count: 2, height: 0 });
    all
}

#[test]
fn latency_runs_from_acceptance_to_the_first_finalization() {
    let (case, mut chronicle) = (case(), Chronicle::default());
    accept(&case);
    append(&case, 0, &BLOCKS, 140, &block(1, &[]));
    append(&case, 0, &BLOCKS, 200, &block(2, &[]));
    chronicle.advance(&case, 10, |_, _| {});
    assert_eq!(chronicle.height(), 2);

    // v1 was behind, and is now the first.
    append(&case, 0, &BLOCKS, 900, &block(3, &[PAYLOAD]));
    for block in [block(1, &[]), block(2, &[]), block(3, &[PAYLOAD])] {
        append(&case, 1, &BLOCKS, 400, &block);
    }
    chronicle.advance(&case, 10, |_, _| {});
    let latency = Latency { count: 2, sum_ms: 300.0 + 270.0, most_ms: 300 };
    assert_eq!(chronicle.beats[2..], [Beat { height: 3, ms: 400, round: 0, txs: 1, latency }]);
    let lane = &chronicle.intake.proposers[&P0];
    assert_eq!(
        (lane.delay_ms.percentile(50), lane.delay_heights.percentile(50)),
        (Some(250), Some(2))
    );
    assert_eq!(chronicle.fork, None);
}

#[test]
fn only_correct_validators_make_a_fork() {
    let mut case = case();
    append(&case, 0, &BLOCKS, 1, &block(1, &[]));
    append(&case, 3, &BLOCKS, 1, &block(1, &[PAYLOAD]));
    let fork = |case: &Case| {
        let mut chronicle = Chronicle::default();
        chronicle.advance(case, 10, |_, _| {});
        chronicle.fork
    };
    assert_eq!(fork(&case), Some(1));
    case.facts.learn(0, Event::Faulty { node: NodeName::validator(3) });
    assert_eq!(fork(&case), None);
}

#[test]
fn a_transaction_is_found_in_its_payload_or_in_the_queue() {
    let case = case();
    let [_, second, third] = accept(&case);
    let find = |hash: Hash| Admission::find(P0, &case.disks[4].1, &hash).unwrap();
    let queued = Admission { proposer: P0, accepted_ms: 130, cut: None };
    assert_eq!(find(second.hash()), Some(Admission { cut: Some((PAYLOAD, 150)), ..queued }));
    assert_eq!(find(third.hash()), Some(queued));
    assert_eq!(find(Hash::from_bytes([0; 32])), None);
}

#[test]
fn a_long_chain_takes_bounded_memory_and_loses_no_transaction() {
    let (mut chronicle, heights) = (Chronicle::default(), 3 * BEATS as u64);
    for height in 1..=heights {
        chronicle.push(Beat { height, ms: height, txs: 1, ..Beat::default() });
    }
    assert!(chronicle.beats.len() <= BEATS);
    assert_eq!(chronicle.beats.iter().map(|beat| beat.txs).sum::<u64>(), heights);
}

#[test]
fn a_fault_lasts_until_it_is_lifted_or_the_run_settles() {
    let step = |id: &str, step| Event::Step { id: id.into(), step };
    let events = [
        Event::Began { seed: 0 },
        step("a", json!({"do": "cut", "from": ["v0"]})),
        step("b", json!({"do": "crash", "node": "v1"})),
        step("c", json!({"do": "heal"})),
        step("d", json!({"do": "partition", "groups": [[], ["v2"]]})),
        Event::Settling,
    ];
    let entries: Vec<journal::Entry> =
        (0..).zip(events).map(|(ms, it)| journal::Entry::new(ms, 0, it)).collect();
    let story = Story::new(&testnet(), &entries);
    let spans: Vec<_> =
        story.spans.iter().map(|it| (it.label.as_str(), it.from_ms, it.to_ms)).collect();
    assert_eq!(
        spans,
        [
            ("cut v0 → all", 1, Some(3)),
            ("v1 down", 2, None),
            ("partition the rest | v2", 4, Some(5))
        ]
    );
}
