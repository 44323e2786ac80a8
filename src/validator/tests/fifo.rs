//! The FIFO option, with proposers that skip and repeat sequence numbers.

use super::*;

#[test]
fn payloads_wait_behind_a_gap_and_then_run_in_sequence_whatever_their_fees() {
    let chain = Chain::fifo();
    let mut net = Network::new(&chain);
    let paying = |fee: u32| [Transaction::new(fee.into(), 1, 99, Vec::new())];
    let payloads = [0, 1, 2].map(|sequence| chain.payload_of(0, sequence, &paying(sequence)));
    net.inject(p(0), ALL, payloads[2].clone());
    net.inject(p(0), ALL, payloads[1].clone());
    net.inject(p(0), ALL, chain.payload(1, 0));
    net.reach(4);
    assert_eq!(net.heights_of(&chain.payload(1, 0)), [2]);
    assert!(payloads.iter().all(|payload| net.heights_of(payload).is_empty()));
    net.inject(p(0), ALL, payloads[0].clone());
    net.reach(7);
    let receipts = net.nodes[0].blocks[4..].iter().flat_map(|block| &block.receipts);
    assert_eq!(receipts.map(|it| it.priority_fee).collect::<Vec<_>>(), [0, 1, 2]);
}

#[test]
fn one_of_two_payloads_with_one_sequence_number_is_ordered_and_the_next_follows() {
    let chain = Chain::fifo();
    let (mut net, first, second) = (Network::new(&chain), chain.payload(0, 0), chain.rival(0, 0));
    net.inject(p(0), &[0, 1], first.clone());
    net.inject(p(0), &[2, 3], second.clone());
    net.inject(p(0), ALL, chain.payload(0, 1));
    net.reach(6);
    assert_eq!([net.heights_of(&first), net.heights_of(&second)].concat(), [2]);
    assert_eq!(net.heights_of(&chain.payload(0, 1)), [2]);
    net.restart(v(0));
    net.restart(v(3));
    assert!(net.nodes.iter().all(|node| node.machine.progress().pending == 0));
}

#[test]
fn later_payloads_leave_room_for_the_one_whose_turn_it_is() {
    let chain = Chain::fifo();
    let (mut node, quota) = (Node::connected(&chain, 0), chain.tuning.quota as u32);
    let effects: Vec<Effect> =
        (1..=quota).flat_map(|sequence| node.hear(p(0), chain.payload(0, sequence))).collect();
    assert_eq!(refusals(&effects), [Refusal::OverQuota]);
    node.hear(p(0), chain.payload(0, 0));
    node.polka(1, &first_value());
    assert_eq!(attested(&node, 1).len(), quota as usize);
}

#[test]
fn a_payload_whose_turn_has_passed_is_not_stored() {
    let chain = Chain::fifo();
    let (ordered, rival) = (chain.payload(0, 0), chain.rival(0, 0));
    let mut node = Node::after(&chain, 0, &chain.history(&[&[ordered.id()], &[]]));
    assert_eq!(refusals(&node.hear(p(0), rival.clone())), [Refusal::OverQuota]);
    node.hear(p(0), ordered.clone());
    assert!(node.store.holds(&ordered.id()) && !node.store.holds(&rival.id()));
}

#[test]
fn payloads_that_a_larger_quota_let_in_leave_room_too() {
    let chain = Chain::fifo();
    let mut before = Node::connected(&chain, 0);
    (1..=6).for_each(|sequence| drop(before.hear(p(0), chain.payload(0, sequence))));
    let tuning = Tuning { quota: 4, ..Tuning::clone(&chain.tuning) }.into();
    let mut node = Node::new(&Chain { tuning, ..chain.clone() }, 0);
    node.store = before.store;
    node.restore();
    node.connect();
    assert_eq!(refusals(&node.hear(p(0), chain.payload(0, 0))), []);
    node.polka(1, &first_value());
    assert_eq!(attested(&node, 1).len(), 7);
}

#[test]
fn a_payload_that_waits_for_its_turn_does_not_age_out() {
    let chain = Chain::with(|genesis, tuning| {
        (genesis.fifo, genesis.permissioned, tuning.ageing) = (true, true, 1);
    });
    let mut net = Network::new(&chain);
    net.inject(p(0), ALL, chain.payload(0, 1));
    net.reach(6);
    assert!(net.nodes.iter().all(|node| noted(&node.effects, Note::Aged) == 0));
    assert!(net.nodes.iter().all(|node| node.machine.progress().pending == 1));
}
