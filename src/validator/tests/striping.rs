//! Large payloads, from the proposer's dealing to the validators' joining.

use std::{cell::RefCell, rc::Rc};

use super::*;
use crate::{crypto::Hash, stripes::Tree};

const BODY_BYTES: usize = 4096;

fn striping() -> Chain {
    Chain::with(|_, tuning| tuning.stripe_bytes = Some(1024))
}

/// It fills a body of four stripes.
fn large(tag: u8) -> Transaction {
    let fixed = Transaction::new(0, 1, 5000, Vec::new()).size();
    Transaction::new(0, 1, 5000, vec![tag; BODY_BYTES - fixed])
}

/// A network whose proposer knows the links, and the bytes of payloads that it sends from now on.
fn metered(
    chain: &Chain,
    passes: impl Fn(NodeName, NodeName, &Message) -> bool + 'static,
) -> (Network, Rc<RefCell<usize>>) {
    let (mut net, uploaded) = (Network::new(chain), Rc::new(RefCell::new(0)));
    let meter = uploaded.clone();
    net.filter(move |from, to, message| {
        *meter.borrow_mut() += match message {
            Message::Stripe(it) if from == p(0) => it.bytes.len(),
            Message::Payload(it) if from == p(0) => it.body.len(),
            _ => 0,
        };
        passes(from, to, message)
    });
    net.run_for(2 * chain.tuning.retry_timeout());
    (net, uploaded)
}

fn finalize(net: &mut Network, tag: u8) {
    let hash = large(tag).hash();
    net.submit(vec![large(tag)]);
    let has_run =
        |node: &Node| node.blocks.iter().flat_map(|it| &it.receipts).any(|it| it.hash == hash);
    net.run_until(|net| net.live().all(has_run));
}

#[test]
fn a_large_payload_leaves_its_proposer_once_in_format_2_and_once_for_each_validator_in_format_1() {
    let mut format_1 = Chain::format_1();
    format_1.tuning = striping().tuning;
    for (chain, copies) in [(striping(), 1), (Chain::new(), 4), (format_1, 4)] {
        let (mut net, uploaded) = metered(&chain, |_, _, _| true);
        finalize(&mut net, 1);
        assert_eq!(uploaded.take(), copies * BODY_BYTES);
    }
}

#[test]
fn a_withheld_stripe_is_dealt_again_and_its_relay_is_passed_over() {
    let (mut net, uploaded) =
        metered(&striping(), |from, _, message| from != v(2) || message.kind() != Kind::Payload);
    finalize(&mut net, 1);
    assert_eq!(uploaded.take(), BODY_BYTES + 1024);
    (2..5).for_each(|tag| finalize(&mut net, tag));
    assert_eq!(uploaded.take(), 3 * BODY_BYTES);
    assert_eq!(noted(&net.proposer.effects, Note::DealtAgain), 1);
}

#[test]
fn a_stripe_that_is_withheld_from_one_validator_is_all_that_this_one_fetches() {
    let (mut net, uploaded) = metered(&striping(), |from, to, message| {
        (from, to) != (v(2), v(3)) || message.kind() != Kind::Payload
    });
    finalize(&mut net, 1);
    assert_eq!((uploaded.take(), noted(&net.proposer.effects, Note::DealtAgain)), (BODY_BYTES, 0));
    let asked = sent(&net.nodes[3].effects).find(|it| matches!(it, Message::WantStripes(_)));
    assert!(matches!(asked, Some(Message::WantStripes(lack)) if lack.indexes == [2]));
}

#[test]
fn a_validator_that_does_not_hear_a_relay_gets_that_stripe_from_the_proposer() {
    let (mut net, uploaded) = metered(&striping(), |from, to, _| (from, to) != (v(2), v(3)));
    finalize(&mut net, 1);
    assert_eq!(uploaded.take(), BODY_BYTES + 1024);
    assert!(!sent(&net.nodes[3].effects).any(|it| it.kind() == Kind::Want));
}

#[test]
fn a_payload_is_ordered_even_if_no_validator_relays() {
    let (mut net, _) =
        metered(&striping(), |from, _, message| from == p(0) || message.kind() != Kind::Payload);
    finalize(&mut net, 1);
}

#[test]
fn only_a_stripe_that_its_proposer_deals_is_passed_on_and_only_once() {
    let chain = striping();
    let stripes = chain.stripes(&chain.payload_of(0, 0, &[large(1)]), 1024);
    let mut node = Node::connected(&chain, 0);
    let mut relays = |from: NodeName, index: usize, is_to_relay: bool| {
        let stripe = Stripe { is_to_relay, ..stripes[index].clone() };
        sent(&node.hear(from, Message::Stripe(stripe)))
            .filter(|it| it.kind() == Kind::Payload)
            .count()
    };
    let counts = [
        relays(v(1), 0, true),
        relays(p(0), 1, false),
        relays(p(0), 2, true),
        relays(p(0), 2, true),
    ];
    assert_eq!(counts, [0, 0, 1, 0]);
    assert_eq!(relays(p(0), 0, true), 1, "a peer that is quicker must not silence the relay");
    node.polka(1, &first_value());
    assert_eq!(attested(&node, 1), [], "a payload is attested only once it is whole");
}

#[test]
fn stripes_that_each_lead_to_the_signed_hash_are_not_joined_across_layouts() {
    let (chain, body) = (striping(), Transaction::join_all(&[large(1)]));
    let mut stripes = chain.stripes(&chain.payload_of(0, 0, &[large(1)]), 2048);
    let tree =
        Tree(vec![Tree::leaf(0, &body[..2048]), Hash::ZERO, Tree::leaf(2048, &body[2048..])]);
    let (key, chain_id) = (key(p(0)), chain.genesis().chain_id);
    for (stripe, (leaf, body_bytes)) in stripes.iter_mut().zip([(0, 4097), (2, 4096)]) {
        stripe.header = key.sign(&chain_id, Header { body_hash: tree.root(), ..*stripe.header });
        let layout = Layout { id: stripe.header.id(), body_bytes, stripe_bytes: 2048 };
        (stripe.layout, stripe.path) = (key.sign(&chain_id, layout), tree.path(leaf));
        assert_eq!(chain.verifier.stripe(stripe), Ok(()));
    }
    let mut node = Node::connected(&chain, 0);
    node.hear(v(1), Message::Stripe(stripes[1].clone()));
    let effects = node.hear(v(1), Message::Stripe(stripes[0].clone()));
    assert!(effects.contains(&Effect::Refused(p(0), Refusal::FalseStripe)));
    assert_eq!(node.store.payloads, []);
}

#[test]
fn a_relay_cannot_change_the_layout_and_format_1_takes_no_stripe() {
    for (chain, refusal) in
        [(striping(), Refusal::FalseStripe), (Chain::format_1(), Refusal::Malformed)]
    {
        let mut stripe = chain.stripes(&chain.payload_of(0, 0, &[large(1)]), 1024).remove(0);
        stripe.layout.statement.body_bytes -= 1;
        let effects = Node::connected(&chain, 0).hear(v(1), Message::Stripe(stripe));
        assert_eq!(refusals(&effects), [refusal]);
    }
}

#[test]
fn one_stripe_is_enough_for_evidence_and_a_blocked_proposers_is_not_passed_on() {
    let chain = striping();
    let first = |tag: u8| {
        let stripe = chain.stripes(&chain.payload_of(0, 0, &[large(tag)]), 1024).remove(0);
        Message::Stripe(Stripe { is_to_relay: true, ..stripe })
    };
    let mut node = Node::connected(&chain, 0);
    node.hear(p(0), first(1));
    node.handle(Input::Block { key: key(p(0)).public(), is_blocked: true });
    let effects = node.hear(p(0), first(2));
    assert_eq!(refusals(&effects), [Refusal::BlockedProposer]);
    assert_eq!(Vec::from_iter(sent(&effects).map(Message::kind)), [Kind::Evidence]);
}

#[test]
fn unfinished_payloads_are_bounded_at_the_cost_of_the_proposer_with_the_most() {
    let chain = striping();
    let mut node = Node::connected(&chain, 0);
    let honest = chain.payload_of(1, 0, &[large(1)]);
    let stripes = chain.stripes(&honest, 2048);
    node.hear(p(1), Message::Stripe(stripes[0].clone()));
    let room = limits::ASSEMBLY_BYTES / limits::PAYLOAD_BYTES;
    for sequence in 0..room as u32 + 2 {
        node.now += ms(1);
        let junk = chain.stripes(&chain.payload_with(sequence, limits::PAYLOAD_BYTES), 1 << 14);
        node.hear(p(0), Message::Stripe(junk[0].clone()));
    }
    node.hear(p(1), Message::Stripe(stripes[1].clone()));
    assert!(node.store.holds(&honest.id()));
    let effects = node.wait(10 * chain.tuning.longest_wait());
    let complaints = sent(&effects).filter(|it| matches!(it, Message::Withheld(_))).count();
    assert_eq!(complaints, (room - 1) * limits::STRIPE_DEALS as usize);
}

#[test]
fn stripes_that_make_no_payload_are_relayed_only_within_their_proposers_allowance() {
    let chain = striping();
    let mut node = Node::connected(&chain, 0);
    let is_relayed = |node: &mut Node, payload: &Payload| {
        let half = chain.stripes(payload, payload.body.len() as u32 / 2).remove(0);
        let effects = node.hear(
            payload.header.proposer.into(),
            Message::Stripe(Stripe { is_to_relay: true, ..half }),
        );
        sent(&effects).any(|it| it.kind() == Kind::Payload)
    };
    let junk = |sequence: u32| chain.payload_with(sequence, limits::PAYLOAD_BYTES);
    let count = (0..20).filter(|sequence| is_relayed(&mut node, &junk(*sequence))).count();
    assert_eq!(count, 2 * limits::RELAYED_BYTES / limits::PAYLOAD_BYTES);
    assert!(is_relayed(&mut node, &chain.payload_of(1, 0, &[large(1)])));
    node.wait(2 * chain.tuning.longest_wait());
    assert!(is_relayed(&mut node, &junk(20)));
}

#[test]
fn f_validators_and_any_proposers_cannot_have_a_stripe_dealt_again() {
    let (mut net, _) = metered(&striping(), |_, _, _| true);
    net.submit(vec![large(1)]);
    net.proposer.handle(crate::proposer::Input::Connected(p(2)), net.now);
    net.run_until(|net| sent(&net.proposer.effects).any(|it| it.kind() == Kind::Payload));
    let Some(Message::Stripe(stripe)) =
        sent(&net.proposer.effects).find(|it| it.kind() == Kind::Payload).cloned()
    else {
        panic!("the payload went out whole");
    };
    let complaint = Message::Withheld(Lack { layout: stripe.layout, indexes: vec![0] });
    let mut deals = |by: NodeName| {
        let input = crate::proposer::Input::Message(by, complaint.clone());
        noted(&net.proposer.handle(input, net.now), Note::DealtAgain)
    };
    assert_eq!([v(3), v(3), p(2), v(1)].map(&mut deals), [0, 0, 0, 1]);
}
