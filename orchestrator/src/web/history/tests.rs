use std::time::Duration;

use amp::{
    crypto::{Hash, PayloadId, ValueId},
    types::{ProposerRecord, Receipt, Status, Transaction},
};
use amp_nodes::store::{Disk, Log, Name, PROPOSER};
use borsh::{BorshDeserialize, BorshSerialize};
use serde_json::json;

use super::{sample::Latency, *};
use crate::{
    audit::JournalSummary,
    rundir::journal::{self, Event},
    spec::{input::Document, testnet::Testnet},
};

const P0: NodeName = NodeName::proposer(0);
const PAYLOAD: PayloadId = PayloadId::from_bytes([1; 32]);

fn testnet() -> Testnet {
    Testnet::read(&Document::from_json(json!({"proposers": 1})).root(), None, &amp::app::bundled())
        .unwrap()
}

fn input() -> AuditInput {
    let testnet = testnet();
    AuditInput {
        retain: 0,
        checkpoint: None,
        genesis: testnet.genesis(&Hash::from_bytes([0; 32]), Default::default()),
        app: amp::app::bundled().remove(0),
        ageing: 0,
        journal: JournalSummary::default(),
        disks: testnet.nodes().into_iter().map(|name| (name, Disk::in_memory())).collect(),
    }
}

fn append<T: BorshSerialize + BorshDeserialize>(
    input: &AuditInput,
    place: usize,
    log: &Name<T>,
    ms: u64,
    record: &T,
) {
    let log = Log::recover(&input.disks[place].1, log, |_| Ok(())).unwrap();
    log.append(record, Duration::from_millis(ms)).unwrap();
}

fn block(height: Height, payloads: &[PayloadId]) -> Block {
    let (hash, value) = (Hash::from_bytes([0; 32]), ValueId::from_bytes([0; 32]));
    let receipt = |status| Receipt {
        hash,
        payload: 0,
        priority_fee: 0,
        gas: 1,
        status,
        is_sealed: false,
        note: String::new(),
    };
    let receipts = payloads.iter().flat_map(|_| [Status::Ok, Status::Duplicate].map(receipt));
    Block {
        stamp: None,
        height,
        parent: hash,
        value,
        state_hash: hash,
        payloads: payloads.into(),
        receipts: receipts.collect(),
    }
}

/// One transaction comes at 100 ms and two at 130. The first two are cut at 150.
fn accept(input: &AuditInput) -> [Transaction; 3] {
    let all = [0, 1, 2].map(|fee| Transaction::new(fee, 1, 9, Vec::new()));
    append(input, 4, &PROPOSER, 100, &ProposerRecord::Accepted(all[..1].into()));
    append(input, 4, &PROPOSER, 130, &ProposerRecord::Accepted(all[1..].into()));
    append(input, 4, &PROPOSER, 150, &ProposerRecord::Cut { id: PAYLOAD, count: 2, height: 0 });
    all
}

#[test]
fn latency_runs_from_acceptance_to_the_first_finalization() {
    let (input, mut chain) = (input(), ChainHistory::default());
    accept(&input);
    append(&input, 0, &BLOCKS, 140, &block(1, &[]));
    append(&input, 0, &BLOCKS, 200, &block(2, &[]));
    chain.advance(&input, 10, |_, _, _| {});
    assert_eq!(chain.height(), 2);

    // v1 was behind, and is now the first.
    append(&input, 0, &BLOCKS, 900, &block(3, &[PAYLOAD]));
    for block in [block(1, &[]), block(2, &[]), block(3, &[PAYLOAD])] {
        append(&input, 1, &BLOCKS, 400, &block);
    }
    chain.advance(&input, 10, |_, _, _| {});
    let latency = Latency { count: 2, sum_ms: 300.0 + 270.0, most_ms: 300 };
    assert_eq!(
        chain.samples[2..],
        [HeightSample { height: 3, ms: 400, round: 0, txs: 1, latency }]
    );
    let stats = &chain.payloads.proposers[&P0];
    assert_eq!(
        (stats.delay_ms.percentile(50), stats.delay_heights.percentile(50)),
        (Some(250), Some(2))
    );
    assert_eq!(chain.fork, None);
}

#[test]
fn only_correct_validators_make_a_fork() {
    let mut input = input();
    append(&input, 0, &BLOCKS, 1, &block(1, &[]));
    append(&input, 3, &BLOCKS, 1, &block(1, &[PAYLOAD]));
    let fork = |input: &AuditInput| {
        let mut chain = ChainHistory::default();
        chain.advance(input, 10, |_, _, _| {});
        chain.fork
    };
    assert_eq!(fork(&input), Some(1));
    input.journal.apply(0, Event::Faulty { node: NodeName::validator(3) });
    assert_eq!(fork(&input), None);
}

#[test]
fn a_transaction_is_found_in_its_payload_or_in_the_queue() {
    let input = input();
    let [_, second, third] = accept(&input);
    let find = |hash: Hash| Submission::find(P0, &input.disks[4].1, &hash).unwrap();
    let queued = Submission { sealed_bytes: None, proposer: P0, accepted_ms: 130, cut: None };
    assert_eq!(
        find(second.hash()),
        Some(Submission { sealed_bytes: None, cut: Some((PAYLOAD, 150)), ..queued })
    );
    assert_eq!(find(third.hash()), Some(queued));
    assert_eq!(find(Hash::from_bytes([0; 32])), None);
}

#[test]
fn a_long_chain_takes_bounded_memory_and_loses_no_transaction() {
    let (mut chain, heights) = (ChainHistory::default(), 3 * MOST_SAMPLES as u64);
    for height in 1..=heights {
        chain.push(HeightSample { height, ms: height, txs: 1, ..HeightSample::default() });
    }
    assert!(chain.samples.len() <= MOST_SAMPLES);
    assert_eq!(chain.samples.iter().map(|sample| sample.txs).sum::<u64>(), heights);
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
    let step_history = StepHistory::new(&testnet(), &entries);
    let spans: Vec<_> =
        step_history.spans.iter().map(|it| (it.label.as_str(), it.from_ms, it.to_ms)).collect();
    assert_eq!(
        spans,
        [
            ("cut v0 → all", 1, Some(3)),
            ("v1 down", 2, None),
            ("partition the rest | v2", 4, Some(5))
        ]
    );
}

#[test]
fn a_node_that_settling_restarts_is_down_only_until_settling_begins() {
    let validators = testnet().validators();
    let events = [
        (1, Event::Step { id: "a".into(), step: json!({"do": "crash", "node": "v1"}) }),
        (5, Event::Settling),
        (9, Event::Settled(journal::Obligations { validators, target: 1, ..Default::default() })),
    ];
    let entries = events.map(|(ms, event)| journal::Entry::new(ms, 0, event));
    let spans = StepHistory::new(&testnet(), &entries).spans;
    assert_eq!(spans.iter().map(|it| (it.from_ms, it.to_ms)).collect::<Vec<_>>(), [(1, Some(5))]);
}
