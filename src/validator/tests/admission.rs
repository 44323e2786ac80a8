//! Which payloads a validator takes in: sizes, quotas, guests and blocking.

use super::*;

/// Hands over `payload`, and returns why it did not become pending.
fn admit(node: &mut Node, payload: Payload) -> Vec<Refusal> {
    let id = payload.id();
    let refused = refusals(&node.hear(v(1), payload));
    assert_eq!(node.machine.is_pending(&id), refused.is_empty());
    refused
}

#[test]
fn payloads_up_to_the_limit_survive_a_restart_and_larger_ones_are_refused() {
    let chain = Chain::new();
    let most = limits::PAYLOAD_BYTES;
    for size in [most - 1, most, most + 1] {
        let overhead = Transaction::new(0, 1, 9, Vec::new()).size();
        let filler = |size: usize| Transaction::new(0, 1, 9, vec![0; size - overhead]);
        let mut members = vec![filler(most / 16); 15];
        members.push(filler(size - 15 * (most / 16)));
        let (mut node, payload) = (Node::connected(&chain, 0), chain.payload_of(0, 0, &members));
        assert_eq!(payload.body.len(), size);
        let refused = admit(&mut node, payload.clone());
        assert_eq!(refused, Vec::from_iter((size > most).then_some(Refusal::TooLarge)));
        node.polka(1, &first_value());
        node.restart();
        assert_eq!(node.machine.is_pending(&payload.id()), size <= most);
    }
}

#[test]
fn a_payload_that_its_proposer_did_not_sign_is_refused_and_blocks_nobody() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let (honest, other) = (chain.payload(0, 0), chain.payload(1, 0));
    let swapped_body = Payload { body: other.body, ..honest.clone() };
    let mut swapped_signature = honest.clone();
    swapped_signature.header.signature = other.header.signature;
    assert_eq!(admit(&mut node, swapped_body), [Refusal::Malformed]);
    assert_eq!(admit(&mut node, swapped_signature), [Refusal::BadSignature]);
    assert_eq!(admit(&mut node, honest), []);
}

#[test]
fn a_payload_that_would_have_to_be_remembered_for_too_long_is_refused() {
    let chain = Chain::with(|genesis, _| genesis.payload_lifetime = Some(16));
    let mut node = Node::connected(&chain, 0);
    let furthest = limits::BACKLOG_HEIGHTS;
    assert_eq!(admit(&mut node, chain.payload_after(furthest + 1)), [Refusal::TooFarAhead]);
    assert_eq!(admit(&mut node, chain.payload_after(furthest)), []);
}

#[test]
fn a_proposer_over_its_quota_does_not_crowd_out_another() {
    let chain = Chain::with(|_, tuning| tuning.quota = 2);
    let mut node = Node::connected(&chain, 0);
    let refused = [0, 1, 2].map(|sequence| admit(&mut node, chain.payload(0, sequence)));
    assert_eq!(refused, [vec![], vec![], vec![Refusal::OverQuota]]);
    assert_eq!(admit(&mut node, chain.payload(1, 0)), []);
}

#[test]
fn a_payload_counts_against_the_quota_while_it_is_being_checked() {
    let chain = Chain::with(|_, tuning| tuning.quota = 1);
    let mut node = Node::connected(&chain, 0);
    let input = Input::Message(p(0), chain.payload(0, 0).into());
    let unanswered = node.machine.handle(input, node.now, &node.store);
    assert_eq!(unanswered, [Effect::Delegate(Job::Check(chain.payload(0, 0)))]);
    assert_eq!(admit(&mut node, chain.payload(0, 1)), [Refusal::OverQuota]);
}

#[test]
fn the_quotas_of_all_proposers_fit_one_extension() {
    let chain = Chain::with(|_, tuning| tuning.quota = limits::EXTENSION_IDS);
    let proposers = chain.genesis().proposers.len() + limits::GUEST_PROPOSERS;
    assert_eq!(chain.tuning.quota_in(chain.genesis()), limits::EXTENSION_IDS / proposers);
}

#[test]
fn only_so_many_guests_have_payloads_pending() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let last = 2 + limits::GUEST_PROPOSERS as u16;
    (2..last).for_each(|guest| assert_eq!(admit(&mut node, chain.payload(guest, 0)), []));
    assert_eq!(admit(&mut node, chain.payload(last, 0)), [Refusal::OverQuota]);
    assert_eq!(admit(&mut node, chain.payload(2, 1)), []);
    assert_eq!(admit(&mut node, chain.payload(0, 0)), []);
}

#[test]
fn a_permissioned_set_refuses_guests() {
    let chain = Chain::with(|genesis, _| genesis.permissioned = true);
    let mut node = Node::connected(&chain, 0);
    assert_eq!(admit(&mut node, chain.payload(2, 0)), [Refusal::UnknownSigner]);
    assert_eq!(admit(&mut node, chain.payload(1, 0)), []);
}

#[test]
fn an_invalid_payload_blocks_its_proposer() {
    let chain = Chain::new();
    for members in [vec![], vec![transaction(1), Transaction::new(1, 0, 9, Vec::new())]] {
        let mut node = Node::connected(&chain, 0);
        assert_eq!(admit(&mut node, chain.payload_of(0, 0, &members)), [Refusal::InvalidPayload]);
        assert_eq!(admit(&mut node, chain.payload(0, 1)), [Refusal::BlockedProposer]);
        assert_eq!(node.machine.blocked(), [key(p(0)).public()]);
        assert_eq!(admit(&mut node, chain.payload(1, 0)), []);
    }
}

#[test]
fn the_operator_blocks_a_proposer_and_lets_it_back_in() {
    let chain = Chain::new();
    let (mut node, key) = (Node::connected(&chain, 0), key(p(0)).public());
    node.handle(Input::Block { key, is_blocked: true });
    assert_eq!(admit(&mut node, chain.payload(0, 0)), [Refusal::BlockedProposer]);
    assert_eq!(refusals(&node.hear(p(0), Message::Offer(vec![id(1)]))), [Refusal::BlockedProposer]);
    node.handle(Input::Block { key, is_blocked: false });
    assert_eq!(admit(&mut node, chain.payload(0, 0)), []);
}

#[test]
fn an_ordered_payload_is_stored_despite_quota_and_block_and_is_never_pending() {
    let chain = Chain::with(|_, tuning| tuning.quota = 1);
    let payload = chain.payload(0, 0);
    let mut node = Node::after(&chain, 0, &chain.history(&[&[payload.id()], &[], &[]]));
    admit(&mut node, chain.payload(0, 1));
    node.handle(Input::Block { key: payload.header.key, is_blocked: true });
    assert_eq!(node.blocks.len(), 1);
    node.hear(v(1), payload.clone());
    assert_eq!((node.blocks.len(), &node.blocks[1].payloads), (3, &vec![payload.id()]));
    node.handle(Input::Block { key: payload.header.key, is_blocked: false });
    node.hear(p(0), Message::Offer(vec![payload.id()]));
    assert!(!node.machine.is_pending(&payload.id()));
}

#[test]
fn quotas_that_are_full_of_different_payloads_give_way_to_the_earliest() {
    let chain = Chain::with(|_, tuning| (tuning.quota, tuning.ageing) = (1, 0));
    let (mut net, payloads) = (Network::new(&chain), [0, 1, 2, 3].map(|it| chain.payload(1, it)));
    (0..).zip(&payloads).for_each(|(holder, it)| net.inject(p(0), &[holder], it.clone()));
    net.run_until(|net| {
        assert!(net.nodes.iter().all(|node| node.machine.progress().pending <= 1));
        !net.heights_of(&payloads[0]).is_empty()
    });
}
