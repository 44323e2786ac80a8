//! What a validator asks for and sends again, when peers are slow, silent or far away.

use super::*;
use crate::{codec, crypto::PayloadId, gossip::RoundSummary};

/// The peers to which `effects` send a message of `kind`.
fn receivers(effects: &[Effect], kind: Kind) -> Vec<NodeName> {
    let to = |effect: &Effect| match effect {
        Effect::Send { to, message } if message.kind() == kind => to.clone(),
        _ => Vec::new(),
    };
    effects.iter().flat_map(to).collect()
}

/// Lets time pass while each of `peers` goes on saying `message`.
fn listen(node: &mut Node, peers: &[u16], message: &Message, millis: u64) -> Vec<Effect> {
    let mut effects = Vec::new();
    for _ in 0..millis / 100 {
        effects.extend(peers.iter().flat_map(|peer| node.hear(v(*peer), message.clone())));
        effects.extend(node.wait(ms(100)));
    }
    effects
}

#[test]
fn two_peers_that_offer_a_payload_in_turn_and_never_send_it_cannot_keep_out_a_third() {
    let chain = Chain::new();
    let (mut node, offer) = (Node::connected(&chain, 0), Message::Offer(vec![id(7)]));
    listen(&mut node, &[1, 2], &offer, 5000);
    let mut effects = node.hear(v(3), offer.clone());
    for _ in 0..70 {
        node.hear(v(3), claim(0));
        effects.extend(listen(&mut node, &[1, 2], &offer, 100));
    }
    assert_eq!(receivers(&effects, Kind::Want).first(), Some(&v(3)));
}

#[test]
fn a_refused_id_does_not_end_an_offer() {
    let chain =
        Chain::with(|_, tuning| (tuning.ageing, tuning.broadcast) = (0, Broadcast::Reliable));
    let (mut node, blocked) = (Node::connected(&chain, 0), chain.payload(0, 0));
    node.hear(p(0), blocked.clone());
    node.restore();
    node.connect();
    node.handle(Input::Block { key: blocked.header.key, is_blocked: true });
    let effects = node.hear(v(1), Message::Offer(vec![blocked.id(), id(7)]));
    assert_eq!(refusals(&effects), [Refusal::BlockedProposer]);
    assert!(sent(&effects).any(|it| *it == Message::Want(vec![id(7)])));
}

#[test]
fn missing_payloads_are_asked_for_a_window_at_a_time_and_ever_more_rarely() {
    let chain = Chain::new();
    let ids: Vec<PayloadId> = (0..1000).map(id).collect();
    let mut node = Node::after(&chain, 0, &chain.history(&[&ids, &[]]));
    node.effects.clear();
    let mut wanted = |millis: u64| -> usize {
        let effects = listen(&mut node, &[1, 2, 3], &claim(2), millis);
        sent(&effects).map(|it| if let Message::Want(ids) = it { ids.len() } else { 0 }).sum()
    };
    let (early, late) = (wanted(3000), wanted(30_000));
    let window = limits::IN_FLIGHT_BYTES / chain.tuning.payload_bytes;
    assert!(
        (1..=4 * window).contains(&early) && (1..=6 * window).contains(&late),
        "{early} {late}"
    );
}

#[test]
fn an_answer_to_a_request_that_has_long_lapsed_is_used() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let asked = receivers(&listen(&mut node, &[1, 2], &claim(3), 1000), Kind::CatchUp);
    assert_eq!(asked, [v(1), v(2)]);
    node.hear(v(1), Message::Decisions(chain.history(&[&[], &[], &[]])));
    assert_eq!(node.decided(), 3);
}

#[test]
fn a_vote_that_a_peer_goes_on_lacking_is_repaired_ever_more_rarely() {
    let mut node = Node::connected(&Chain::new(), 0);
    node.polka(1, &first_value());
    let lacking = Message::Summary(Summary { round: Some(0), ..Summary::default() });
    let repairs = receivers(&listen(&mut node, &[3], &lacking, 4000), Kind::Precommit).len();
    assert!((4..=9).contains(&repairs), "{repairs}");
}

#[test]
fn a_polka_is_relayed_to_a_peer_that_cannot_hear_its_sender_and_repaired_from_round_10() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let hears_only_v0 = Summary { validators: [0_u16].into_iter().collect(), ..Summary::default() };
    node.hear(v(2), Message::Summary(hears_only_v0.clone()));
    let votes = [1, 2, 3].map(|by| chain.prevote(by, (1, 10), &first_value()).vote);
    let signatures = votes.map(|vote| (vote.validator, vote.signature)).into();
    let polka = Polka { height: 1, round: 10, value: first_value().id(), signatures };
    let effects = node.hear(v(1), ConsensusMessage::Polka(polka));
    assert_eq!(receivers(&effects, Kind::Polka), [v(2)]);

    let rounds = vec![RoundSummary { round: 10, ..RoundSummary::default() }];
    let summary = Summary { round: Some(11), rounds, ..hears_only_v0 };
    assert_eq!(receivers(&node.hear(v(2), Message::Summary(summary)), Kind::Polka), [v(2)]);
}

#[test]
fn the_largest_answer_to_a_catch_up_request_fits_a_frame() {
    let vote =
        Endorsement::of(&Chain::new().precommit(0, (1, 0), first_value().id(), &[])).unwrap();
    let disjoint = |index: u32| {
        let ids = (0..limits::EXTENSION_IDS as u32).map(|it| id(index << 16 | it)).collect();
        Endorsement { extension: Extension { ids, ..vote.extension.clone() }, ..vote.clone() }
    };
    let votes = (0..limits::VALIDATORS as u32).map(disjoint).collect();
    let commit = Certificate { height: 1, round: 0, value: first_value().id(), votes };
    let largest = Decision { value: commit.clone().into(), commit };
    let bytes = codec::encode(&Message::Decisions(vec![largest])).len();
    // The decisions before it weigh less than this, and their bitmaps less than as much again.
    assert!(bytes + 2 * limits::SYNC_BYTES <= limits::FRAME_BYTES, "{bytes}");
}

#[test]
fn a_round_does_not_wait_for_an_assembler_that_is_gone() {
    let chain = Chain::with(|_, tuning| tuning.propose_timeout = ms(20_000));
    let mut net = Network::new(&chain);
    net.frozen.insert(v(0));
    net.reach(3);
    net.run_for(2 * chain.tuning.retry_timeout());
    net.reach(20);
    assert!(net.now < ms(4000), "{:?}", net.now);
}

#[test]
fn a_request_for_a_payload_that_is_missing_here_too_is_answered_once_it_comes() {
    let chain = Chain::new();
    let (ordered, other) = (chain.payload(0, 0), chain.payload(0, 1));
    let mut node = Node::after(&chain, 0, &chain.history(&[&[ordered.id()], &[]]));
    for peer in [2, 3, 3] {
        let effects = node.hear(v(peer), Message::Want(vec![ordered.id(), other.id()]));
        assert_eq!(receivers(&effects, Kind::Payload), []);
    }
    assert_eq!(receivers(&node.hear(v(1), ordered), Kind::Payload), [v(2), v(3)]);
    // Any peer can name ids without end, so only those that are ordered are remembered.
    assert_eq!(receivers(&node.hear(p(0), other), Kind::Payload), []);
}
