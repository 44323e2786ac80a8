use std::sync::Arc;

use super::*;
use crate::{app::SealKey, sealing, validator::Wait};

fn shares_in(effects: &[Effect]) -> Vec<SignedShares> {
    let shares = |message: &Message| match message {
        Message::Shares(it) => Some(it.clone()),
        _ => None,
    };
    sent(effects).filter_map(shares).collect()
}

fn statuses(node: &Node) -> Vec<Status> {
    node.blocks.iter().flat_map(|it| &it.receipts).map(|it| it.status).collect()
}

fn run_until_receipts(net: &mut Network, count: usize) {
    net.run_until(|net| net.live().all(|node| statuses(node).len() == count));
    net.reach(net.live().map(|node| node.blocks.len()).max().unwrap() as Height);
}

/// What `by` releases for `payload` at height 2.
fn shares_of(chain: &Chain, by: u16, payload: &Payload) -> SignedShares {
    let committee = chain.epochs().at(2).committee.clone().unwrap();
    let holder = committee.holder(ValidatorId(by), &key(v(by))).unwrap();
    let ciphertexts = sealing::ciphertexts_in(payload, 2).collect();
    Arc::new(chain.signer(by).sign(committee.share(
        &holder,
        BatchId { height: 2, part: 0 },
        ciphertexts,
    )))
}

fn falsified(chain: &Chain, shares: &SignedShares) -> SignedShares {
    let lie = Shares { shares: shares.ciphertexts.clone(), ..shares.statement.clone() };
    Arc::new(chain.signer(lie.validator.0).sign(lie))
}

/// v0, which holds a sealed payload that the value of height 2 orders, and that value.
fn before_ordering(chain: &Chain) -> (Node, Payload, Value) {
    let payload = chain.payload_of(0, 0, &[chain.seal(&transaction(1))]);
    let history = chain.history(&[&[payload.id()]]);
    let mut node = Node::after(chain, 0, &history);
    node.hear(p(0), payload.clone());
    (node, payload, history[0].commit.clone().into())
}

#[test]
fn shares_leave_on_the_decision_and_not_on_the_precommit() {
    let chain = Chain::sealed();
    let (mut node, payload, value) = before_ordering(&chain);
    node.polka(2, &value);
    node.first_vote(2, Step::Precommit);
    let asked = node.hear(v(1), Message::WantShares(BatchId { height: 2, part: 0 }));
    assert_eq!((shares_in(&node.effects).len(), sent(&asked).count()), (0, 0));
    node.decide(2, &value);
    assert_eq!(shares_in(&node.effects), [shares_of(&chain, 0, &payload)]);
    let missing = [1_u16, 2, 3].into_iter().collect();
    assert_eq!(
        node.machine.round_state(node.now).wait,
        Wait::Shares { height: 2, power: 1, needed: 2, missing }
    );
    node.hear(v(2), Message::Shares(shares_of(&chain, 2, &payload)));
    assert_eq!(statuses(&node), [Status::Ok]);
}

#[test]
fn shares_that_come_before_the_decision_are_used_at_once() {
    let chain = Chain::sealed();
    let (mut node, payload, value) = before_ordering(&chain);
    node.hear(v(2), Message::Shares(shares_of(&chain, 2, &payload)));
    node.decide(2, &value);
    assert_eq!((statuses(&node), noted(&node.effects, Note::SharesWanted)), (vec![Status::Ok], 0));
}

#[test]
fn false_shares_are_evidence_and_true_ones_are_not() {
    let chain = Chain::sealed();
    let (mut node, payload, value) = before_ordering(&chain);
    node.decide(2, &value);
    let honest = shares_of(&chain, 3, &payload);
    let lie = falsified(&chain, &honest);
    assert_eq!(refusals(&node.hear(v(3), Message::Shares(lie.clone()))), [Refusal::FalseShares]);
    assert_eq!(
        (&node.store.evidence[..], statuses(&node)),
        (&[Evidence::Shares(lie.clone())][..], vec![])
    );
    let mut witness = Node::connected(&chain, 1);
    let mut hear = |from, shares: &SignedShares| {
        let evidence = Evidence::Shares(shares.clone());
        refusals(&witness.hear(v(from), Message::Evidence(evidence.into())))
    };
    assert_eq!(hear(2, &honest), [Refusal::FalseEvidence]);
    assert_eq!(hear(2, &lie), [Refusal::OverBudget]);
    assert_eq!(hear(0, &lie), []);
    // With one proof kept, it does not even look at another.
    assert_eq!(hear(0, &honest), []);
    assert_eq!(witness.store.evidence.len(), 1);
}

#[test]
fn a_liars_true_shares_count_only_in_an_answer() {
    let chain = Chain::sealed();
    let (mut node, payload, value) = before_ordering(&chain);
    node.decide(2, &value);
    let honest = shares_of(&chain, 3, &payload);
    node.hear(v(3), Message::Shares(falsified(&chain, &honest)));
    node.hear(v(1), Message::HeldShares(vec![honest.clone()]));
    assert_eq!(statuses(&node), []);
    node.hear(v(1), claim(2));
    let effects = node.wait(chain.tuning.repair_interval);
    assert!(sent(&effects).any(|it| *it == Message::WantShares(honest.batch)));
    node.hear(v(1), Message::HeldShares(vec![honest]));
    assert_eq!(statuses(&node), [Status::Ok]);
}

#[test]
fn shares_for_other_ciphertexts_or_in_anothers_name_are_refused() {
    let chain = Chain::sealed();
    let (mut node, payload, value) = before_ordering(&chain);
    node.decide(2, &value);
    let stray = shares_of(&chain, 3, &chain.payload_of(1, 0, &[chain.seal(&transaction(2))]));
    let forged = Arc::new(chain.signer(3).sign(shares_of(&chain, 2, &payload).statement.clone()));
    let far = Shares { batch: BatchId { height: 19, part: 0 }, ..stray.statement.clone() };
    let short = Shares { shares: Vec::new(), ..stray.statement.clone() };
    let [far, short] = [far, short].map(|it| Arc::new(chain.signer(3).sign(it)));
    let refused =
        [stray, forged, far, short].map(|it| refusals(&node.hear(v(3), Message::Shares(it)))[0]);
    assert_eq!(
        refused,
        [Refusal::StrayShares, Refusal::BadSignature, Refusal::TooFarAhead, Refusal::Malformed]
    );
}

#[test]
fn a_block_sorts_by_the_hidden_fees_and_gives_everything_else_a_receipt() {
    let chain = Chain::sealed();
    let with = |fee, expiry| Transaction::new(fee, 1, expiry, "x");
    let garbage = SealKey::of(chain.genesis()).unwrap().encrypt(&[7; 276], 99, &[0; 32]).unwrap();
    let sealed = [with(1, 99), with(5, 99), with(9, 0), with(9, 99_999)].map(|it| chain.seal(&it));
    let mut net = Network::new(&chain);
    net.submit([&[garbage, with(3, 99), with(5, 99)][..], &sealed].concat());
    run_until_receipts(&mut net, 7);
    let receipts = net.nodes[0].blocks.iter().flat_map(|it| &it.receipts);
    let seen: Vec<(u64, Status)> =
        receipts.clone().map(|it| (it.priority_fee, it.status)).collect();
    let (ok, unrun) =
        (Status::Ok, [Status::Invalid, Status::Expired, Status::Premature].map(|it| (0, it)));
    assert_eq!(seen, [&[(5, ok), (5, Status::Duplicate), (3, ok), (1, ok)][..], &unrun].concat());
    assert_eq!(receipts.filter(|it| it.is_sealed).count(), 5);
    assert_eq!(shares_in(&net.nodes[0].effects)[0].ciphertexts.len(), 3, "two must stay sealed");
    assert_eq!(net.nodes[0].machine.blocked(), []);
}

#[test]
fn consensus_runs_on_without_shares_and_all_is_opened_once_they_pass() {
    let chain = Chain::sealed();
    let mut net = Network::new(&chain);
    net.filter(|_, _, message| message.kind() != Kind::Shares);
    net.submit(vec![chain.seal(&transaction(0))]);
    net.run_until(|net| net.nodes[0].decided() > 2 * limits::OPENING_BATCHES as Height);
    assert_eq!(statuses(&net.nodes[0]), []);
    net.restart(v(1));
    net.heal();
    run_until_receipts(&mut net, 1);
    net.reach(70);
}

#[test]
fn a_validator_that_syncs_or_restarts_needs_no_secret_of_the_set_that_has_left() {
    let chain = Chain::with(|genesis, _| {
        genesis.validators = Chain::validators(&[1, 1, 1, 1, 1], 1);
        Chain::add_sealing(genesis);
    });
    let mut net = Network::new(&chain);
    net.frozen.insert(v(4));
    net.submit(vec![chain.seal(&transaction(0))]);
    net.give(v(0), Input::Change(chain.change(1, &[(0, 2)], 0)));
    net.reach(25);
    net.submit(vec![chain.seal(&transaction(1))]);
    run_until_receipts(&mut net, 2);
    net.frozen = [1, 2, 3].map(v).into();
    net.restart(v(0));
    assert_eq!(statuses(&net.nodes[0]), [Status::Ok; 2]);
    net.restart(v(4));
    run_until_receipts(&mut net, 2);
    assert_eq!(shares_in(&net.nodes[4].effects), []);
}

#[test]
fn a_height_with_too_many_ciphertexts_for_one_message_opens_in_batches() {
    let chain = Chain::with(|genesis, tuning| {
        genesis.validators = Chain::validators(&[1, 1, 1, 253], 0);
        Chain::add_sealing(genesis);
        tuning.payload_bytes = limits::PAYLOAD_BYTES;
    });
    let length = chain.epochs().latest().committee.as_ref().unwrap().batch_length();
    let sealed: Vec<Transaction> =
        (0..=length as u32).map(|it| chain.seal(&transaction(it))).collect();
    let payload = chain.payload_of(0, 0, &sealed);
    let mut history = History::new(&chain);
    history.decide(|_, ids, _| ids.push(payload.id()));
    history.run_to(2);
    let mut node = Node::after(&chain, 0, &history.decisions);
    node.hear(v(1), payload);
    assert_eq!(
        (noted(&node.effects, Note::Opened), statuses(&node)),
        (2, vec![Status::Ok; length + 1])
    );
}

#[test]
fn a_change_must_deal_the_chains_key_to_its_set() {
    let (sealed, open) = (Chain::sealed(), Chain::new());
    let (good, other) = (sealed.change(1, &[(0, 1), (4, 1)], 0), sealed.change(1, &[(0, 1)], 0));
    let verdict = |chain: &Chain, dealing: &Option<Dealing>| {
        let change = Change { dealing: dealing.clone(), ..good.statement.clone() };
        Node::new(chain, 0)
            .machine
            .check_change(&operator().sign(&chain.genesis().chain_id, change))
    };
    assert_eq!(verdict(&sealed, &good.dealing), Ok(()));
    assert_eq!(verdict(&sealed, &other.dealing), Err(sealing::DealingError::Inconsistent.into()));
    assert_eq!(verdict(&sealed, &None), Err(sealing::DealingError::Presence.into()));
    assert_eq!(verdict(&open, &good.dealing), Err(sealing::DealingError::Presence.into()));
}

#[test]
fn one_validator_can_make_another_keep_only_so_many_early_shares() {
    let chain = Chain::sealed();
    let (mut node, payload, _) = before_ordering(&chain);
    let like = shares_of(&chain, 3, &payload).statement.clone();
    let mut is_kept = |by: u16, part: u32| {
        let (batch, points) = (BatchId { height: 5, part }, like.shares.repeat(1 << 14));
        let shares = Shares {
            batch,
            validator: ValidatorId(by),
            ciphertexts: points.clone(),
            shares: points,
            ..like
        };
        refusals(&node.hear(v(by), Message::Shares(chain.signer(by).sign(shares).into())))
            .is_empty()
    };
    assert_eq!(
        [is_kept(3, 0), is_kept(3, 1), is_kept(3, 2), is_kept(2, 0)],
        [true, true, false, true]
    );
}
