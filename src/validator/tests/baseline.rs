//! Plain Tendermint: whole blocks in relayed parts, in the assembler's order.

use std::{cell::RefCell, rc::Rc};

use super::*;
use crate::gossip::Part;

pub fn chain(adjust: impl FnOnce(&mut Tuning)) -> Chain {
    Chain::with(|genesis, tuning| {
        genesis.protocol = Protocol::Tendermint;
        adjust(tuning);
    })
}

/// Has one payload ordered. Returns the sender and receiver of each part that was sent.
fn parts_of_one_block(chain: &Chain) -> Vec<(NodeName, NodeName)> {
    let (mut net, sent) = (Network::new(chain), Rc::new(RefCell::new(Vec::new())));
    let seen = sent.clone();
    net.filter(move |from, to, message| {
        seen.borrow_mut().extend((message.kind() == Kind::Part).then_some((from, to)));
        true
    });
    net.submit(vec![transaction(0)]);
    net.run_until(|net| net.proposer.machine.progress().ordered == 1);
    assert!(net.nodes.iter().all(|node| noted(&node.effects, Note::PartsOverdue) == 0));
    sent.take()
}

#[test]
fn a_part_leaves_its_assembler_once_and_reaches_each_validator_once() {
    let sent = parts_of_one_block(&chain(|_| {}));
    let [(assembler, relay), (second, a), (third, b)] = sent[..] else { panic!("{sent:?}") };
    assert_eq!([second, third], [relay; 2]);
    assert_eq!([assembler, relay, a, b].map(|it| 1 << it.index).iter().sum::<u32>(), 0b1111);
}

#[test]
fn a_validator_without_power_is_not_asked_to_relay_parts() {
    let chain = chain(|tuning| tuning.block_parts = 4);
    let (mut net, relays) = (Network::new(&chain), Rc::new(RefCell::new(Vec::new())));
    net.give(v(1), Input::Change(chain.change(1, &[(1, 1), (2, 1), (3, 1)], 0)));
    net.reach(25);
    let seen = relays.clone();
    net.filter(move |_, to, message| {
        seen.borrow_mut()
            .extend(matches!(message, Message::Part(it) if it.is_to_relay).then_some(to));
        true
    });
    (0..4).for_each(|sequence| net.inject(p(0), ALL, chain.payload(0, sequence)));
    net.reach(28);
    let relays = relays.take();
    assert!(relays.len() == 4 && !relays.contains(&v(0)), "{relays:?}");
}

#[test]
fn without_relaying_the_assembler_sends_every_copy() {
    let sent = parts_of_one_block(&chain(|tuning| tuning.relay_parts = false));
    assert_eq!(sent.iter().map(|(from, _)| *from).collect::<Vec<_>>(), [sent[0].0; 3]);
}

#[test]
fn a_validator_that_gets_neither_batches_nor_parts_fetches_what_was_decided() {
    let mut net = Network::new(&chain(|_| {}));
    net.filter(|from, to, message| to != v(3) || (from != p(0) && message.kind() != Kind::Part));
    net.submit(vec![transaction(0)]);
    net.run_until(|net| net.nodes[3].blocks.iter().any(|block| !block.receipts.is_empty()));
}

#[test]
fn the_chain_goes_on_from_its_mempools_when_every_part_is_lost() {
    let mut net = Network::new(&chain(|_| {}));
    net.filter(|_, _, message| message.kind() != Kind::Part);
    net.submit(vec![transaction(0)]);
    net.run_until(|net| net.proposer.machine.progress().ordered == 1);
    assert!(net.nodes.iter().any(|node| noted(&node.effects, Note::PartsOverdue) > 0));
}

/// Has `v1`, which assembles height 1, propose `parts` to `v0`.
fn propose(chain: &Chain, node: &mut Node, parts: &[&Payload]) -> Value {
    let parts = parts.iter().map(|it| it.id()).collect();
    let value = Value::new(Content::Block { parent: None, parts });
    let (assembler, valid_round) = (ValidatorId(1), None);
    let proposal = Proposal { height: 1, round: 0, assembler, value: value.id(), valid_round };
    let proposed = Proposed { proposal: chain.signer(1).sign(proposal), value: value.clone() };
    node.hear(v(1), ConsensusMessage::Proposal(proposed));
    value
}

#[test]
fn a_prevote_waits_for_the_part_even_if_the_mempool_has_it() {
    let chain = chain(|_| {});
    let (mut node, payload) = (Node::connected(&chain, 0), chain.payload(0, 0));
    node.hear(p(0), Message::Payload(payload.clone()));
    let value = propose(&chain, &mut node, &[&payload]);
    assert_eq!(node.signed(1, Step::Prevote), []);
    node.hear(v(2), Message::Part(Part { height: 1, is_to_relay: false, payload }));
    assert_eq!(node.first_vote(1, Step::Prevote).vote.value, Some(value.id()));
}

#[test]
fn a_block_that_lists_a_part_twice_gets_a_nil_prevote() {
    let chain = chain(|_| {});
    let (mut node, payload) = (Node::connected(&chain, 0), chain.payload(0, 0));
    propose(&chain, &mut node, &[&payload, &payload]);
    assert_eq!(node.first_vote(1, Step::Prevote).vote.value, None);
}

#[test]
fn a_block_with_a_part_that_expires_too_late_gets_a_nil_prevote() {
    let chain = Chain::with(|genesis, _| {
        (genesis.protocol, genesis.payload_lifetime) = (Protocol::Tendermint, Some(16));
    });
    let mut node = Node::connected(&chain, 0);
    propose(&chain, &mut node, &[&chain.payload_after(limits::BACKLOG_HEIGHTS + 1)]);
    assert_eq!(node.first_vote(1, Step::Prevote).vote.value, None);
}

#[test]
fn two_blocks_that_wait_for_their_parts_together_convict_their_assembler() {
    let chain = chain(|_| {});
    let (mut node, payloads) = (Node::connected(&chain, 0), [0, 1].map(|it| chain.payload(0, it)));
    payloads.iter().for_each(|payload| drop(propose(&chain, &mut node, &[payload])));
    for payload in payloads {
        node.hear(v(2), Message::Part(Part { height: 1, is_to_relay: false, payload }));
        node.wait(ms(1));
    }
    assert_eq!(node.store.evidence.iter().map(Evidence::accused).collect::<Vec<_>>(), [v(1)]);
}

#[test]
fn a_part_of_a_proposed_block_gets_past_a_full_quota_and_a_block_and_is_not_pending() {
    let chain = chain(|tuning| tuning.quota = 1);
    let (mut node, parts) =
        (Node::connected(&chain, 0), [chain.payload(0, 1), chain.payload(1, 0)]);
    node.hear(p(0), chain.payload(0, 0));
    node.handle(Input::Block { key: parts[1].header.key, is_blocked: true });
    let value = propose(&chain, &mut node, &[&parts[0], &parts[1]]);
    for payload in parts.clone() {
        node.hear(v(2), Message::Part(Part { height: 1, is_to_relay: false, payload }));
    }
    node.wait(ms(1));
    assert_eq!(node.first_vote(1, Step::Prevote).vote.value, Some(value.id()));
    assert!(parts.iter().all(|it| !node.machine.is_pending(&it.id())));
}

#[test]
fn whoever_prevotes_for_a_block_holds_its_parts_after_a_power_loss() {
    let chain = chain(|_| {});
    let (mut node, payload) = (Node::connected(&chain, 0), chain.payload(0, 0));
    let (value, id) = (propose(&chain, &mut node, &[&payload]), payload.id());
    node.hear(v(2), Message::Part(Part { height: 1, is_to_relay: false, payload }));
    node.wait(ms(1));
    assert_eq!(node.first_vote(1, Step::Prevote).vote.value, Some(value.id()));
    node.store.lose_power();
    assert!(node.store.holds(&id));
}

#[test]
fn a_mempool_that_takes_longer_to_drain_than_ageing_allows_loses_nothing() {
    let chain = chain(|tuning| (tuning.block_parts, tuning.ageing) = (1, 1));
    let mut net = Network::new(&chain);
    let payloads: Vec<Payload> = (0..6).map(|sequence| chain.payload(0, sequence)).collect();
    for payload in &payloads {
        net.inject(p(0), ALL, payload.clone());
    }
    net.reach(9);
    assert!(payloads.iter().all(|payload| net.heights_of(payload).len() == 1));
}
