//! What becomes of a payload that reaches only some validators.

use super::*;

fn reliable() -> Chain {
    Chain::with(|_, tuning| tuning.broadcast = Broadcast::Reliable)
}

#[test]
fn a_payload_at_one_validator_is_ordered_only_with_rebroadcast() {
    for rebroadcast in [true, false] {
        let chain = Chain::with(|_, tuning| tuning.rebroadcast = rebroadcast);
        let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
        net.inject(p(0), &[0], payload.clone());
        net.reach(10);
        assert_eq!(net.heights_of(&payload).len(), usize::from(rebroadcast));
        assert_eq!(net.nodes[1].store.holds(&payload.id()), rebroadcast);
    }
}

#[test]
fn an_ordered_payload_is_fetched_though_one_attester_withholds_it() {
    let chain = Chain::with(|_, tuning| tuning.rebroadcast = false);
    for withholder in [0, 1] {
        let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
        net.filter(move |from, _, message| {
            from != v(withholder) || message.kind() != Kind::Payload
        });
        net.inject(p(0), &[0, 1], payload.clone());
        net.reach(3);
        assert_eq!(net.heights_of(&payload), [2]);
        assert_eq!(noted(&net.nodes[3].effects, Note::Retrieved), 1);
    }
}

#[test]
fn a_payload_ages_out_between_heights_is_still_served_and_returns_on_its_proposers_word() {
    let chain = Chain::with(|_, tuning| (tuning.ageing, tuning.rebroadcast) = (2, false));
    let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
    let ids = vec![payload.id()];
    net.inject(p(0), &[0], payload.clone());
    net.reach(5);
    let node = &mut net.nodes[0];
    assert_eq!([1, 2, 3, 4].map(|height| attested(node, height).len()), [1, 1, 1, 0]);
    assert!(node.store.payloads.contains(&PayloadRecord::Aged { ids: ids.clone(), height: 3 }));
    node.restart();
    node.connect();
    assert!(
        sent(&node.hear(v(1), Message::Want(ids.clone()))).any(|it| it.kind() == Kind::Payload)
    );
    node.hear(v(1), Message::Offer(ids.clone()));
    assert!(!node.machine.is_pending(&payload.id()));
    node.hear(p(0), Message::Offer(ids));
    assert!(node.machine.is_pending(&payload.id()));
}

#[test]
fn nothing_ages_while_a_height_lasts_or_when_ageing_is_off() {
    let chain = Chain::with(|_, tuning| tuning.ageing = 1);
    let mut node = Node::connected(&chain, 0);
    node.hear(p(0), chain.payload(0, 0));
    node.wait(ms(10_000));
    assert_eq!(node.machine.progress().pending, 1);

    let chain = Chain::with(|_, tuning| (tuning.ageing, tuning.rebroadcast) = (0, false));
    let mut net = Network::new(&chain);
    net.inject(p(0), &[0], chain.payload(0, 0));
    net.reach(5);
    assert_eq!(net.nodes[0].machine.progress().pending, 1);
}

#[test]
fn reliable_broadcast_attests_only_after_a_quorum_is_ready_and_repairs_lost_supports() {
    let chain = reliable();
    let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
    net.filter(
        |_, _, it| !matches!(it, Message::Support(it) if it.phase == crate::gossip::Phase::Ready),
    );
    net.inject(p(0), ALL, payload.clone());
    net.reach(4);
    assert!(net.nodes.iter().all(|node| noted(&node.effects, Note::Delivered) == 0));
    net.heal();
    net.reach(10);
    assert_eq!(net.heights_of(&payload).len(), 1);
}

#[test]
fn reliable_broadcast_spreads_a_payload_from_one_validator() {
    let chain = reliable();
    let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
    net.inject(p(0), &[0], payload.clone());
    net.reach(10);
    assert!(net.nodes.iter().all(|node| noted(&node.effects, Note::Delivered) == 1));
    assert_eq!(net.heights_of(&payload).len(), 1);
}

#[test]
fn reliable_broadcast_delivers_at_most_one_payload_for_a_sequence_number() {
    let chain = reliable();
    for (split, expected) in [(2, 0), (3, 1)] {
        let (mut net, first, second) =
            (Network::new(&chain), chain.payload(0, 0), chain.rival(0, 0));
        net.inject(p(0), &ALL[..split], first.clone());
        net.inject(p(0), &ALL[split..], second.clone());
        net.reach(12);
        assert_eq!((net.heights_of(&first).len(), net.heights_of(&second).len()), (expected, 0));
        assert!(net.nodes.iter().all(|node| node.store.evidence[0].accused() == p(0)));
    }
}

#[test]
fn validators_do_not_revive_a_departed_proposers_payloads_for_each_other_for_ever() {
    let chain = Chain::with(|_, it| (it.broadcast, it.ageing) = (Broadcast::Reliable, 10));
    let mut net = Network::new(&chain);
    // Neither gets a quorum of echoes, and p1 is never heard itself.
    net.inject(p(0), &[0, 1], chain.payload(1, 0));
    net.inject(p(0), &[2, 3], chain.rival(1, 0));
    net.reach(60);
    let aged = |net: &Network| net.nodes.iter().map(|it| noted(&it.effects, Note::Aged)).sum();
    let before: usize = aged(&net);
    net.reach(90);
    assert!(before >= 8 && aged(&net) == before, "{before} {}", aged(&net));
}
