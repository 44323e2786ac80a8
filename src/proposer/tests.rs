use proptest::{collection::vec, prelude::*};

use super::*;
use crate::{
    fixtures::{
        Chain, Network, ProposerNode, hostile, ms, noted, p, refusals, seeded, sent, transaction, v,
    },
    gossip::{Kind, Summary},
    types::Decision,
};

/// The size of [`transaction`].
const SIZE: usize = 32;

fn hear(node: &mut ProposerNode, from: u16, message: Message) -> Vec<Effect> {
    node.handle(Input::Message(v(from), message), Time::ZERO)
}

fn connect(node: &mut ProposerNode) {
    (0..4).for_each(|index| drop(node.handle(Input::Connected(v(index)), Time::ZERO)));
}

/// A proposer that knows height 1 to be decided.
fn following(chain: &Chain) -> ProposerNode {
    let mut node = ProposerNode::new(chain);
    connect(&mut node);
    hear(&mut node, 0, Message::Decisions(chain.history(&[&[]])));
    node.handle(Input::Tick, Time::ZERO);
    node
}

fn payloads(effects: &[Effect]) -> Vec<Payload> {
    let payload = |message: &Message| match message {
        Message::Payload(payload) => Some(payload.clone()),
        _ => None,
    };
    sent(effects).filter_map(payload).collect()
}

fn counts(effects: &[Effect]) -> Vec<usize> {
    payloads(effects).iter().map(|payload| payload.transactions().unwrap().len()).collect()
}

fn batch(count: u32) -> Vec<Transaction> {
    (0..count).map(transaction).collect()
}

/// Each transaction is a payload at once.
fn eager() -> Chain {
    Chain::with(|_, tuning| tuning.payload_bytes = 1)
}

#[test]
fn full_payloads_are_cut_at_once_and_the_rest_when_it_has_waited() {
    let chain = Chain::with(|_, tuning| tuning.payload_bytes = 3 * SIZE);
    let mut node = following(&chain);
    assert_eq!(counts(&node.submit(batch(7), ms(10))), [3, 3]);
    let due = ms(10) + chain.tuning.payload_interval;
    assert_eq!(counts(&node.submit(batch(1), ms(20))), [0; 0]);
    assert_eq!(node.machine.deadline(), due);
    assert_eq!(counts(&node.handle(Input::Tick, due - ms(1))), [0; 0]);
    assert_eq!(counts(&node.handle(Input::Tick, due)), [2]);
    for (sequence, payload) in (0..).zip(payloads(&node.effects)) {
        assert_eq!((payload.header.sequence, chain.verifier.payload(&payload)), (sequence, Ok(())));
    }
}

#[test]
fn nothing_is_cut_before_a_height_is_known_or_beyond_half_the_quota() {
    let chain = Chain::with(|_, tuning| (tuning.payload_bytes, tuning.quota) = (1, 4));
    let mut node = ProposerNode::new(&chain);
    connect(&mut node);
    assert_eq!(counts(&node.submit(batch(5), Time::ZERO)), [0; 0]);
    let cut = payloads(&hear(&mut node, 0, Message::Decisions(chain.history(&[&[]]))));
    assert_eq!(cut.len(), 2);
    let history = chain.history(&[&[], &[cut[0].id()], &[]]);
    assert_eq!(counts(&hear(&mut node, 1, Message::Decisions(history))), [1]);
    let expected = Progress { decided: Some(3), accepted: 5, queued: 2, open: 2, ordered: 1 };
    assert_eq!(node.machine.progress(), expected);
}

#[test]
fn a_full_queue_refuses_transactions() {
    let mut node = ProposerNode::new(&Chain::new());
    let large = Transaction::new(0, 1, 9, vec![0; limits::TRANSACTION_BYTES]);
    let room = limits::PROPOSER_QUEUE_BYTES / large.size();
    node.submit(vec![large.clone(); room], Time::ZERO);
    assert_eq!(node.machine.submit(vec![large], Time::ZERO), Err(Full));
    assert_eq!(node.machine.progress().accepted, room as u64);
}

#[test]
fn a_cut_is_durable_before_it_is_sent_and_a_restart_serves_the_same_payload_once() {
    let mut node = following(&eager());
    let effects = node.submit(batch(1), Time::ZERO);
    let send = effects.iter().position(|it| matches!(it, Effect::Send { .. })).unwrap();
    assert!(effects[..send].contains(&Effect::Sync(ProposerLog)));
    let before = payloads(&effects);
    node.restart();
    connect(&mut node);
    let ids = vec![before[0].id()];
    assert!(
        sent(&node.handle(Input::Tick, Time::ZERO)).any(|it| *it == Message::Offer(ids.clone()))
    );
    assert_eq!(payloads(&hear(&mut node, 1, Message::Want(ids.clone()))), before);
    assert_eq!(payloads(&hear(&mut node, 1, Message::Want(ids))), []);
    assert_eq!(payloads(&node.submit(batch(1), Time::ZERO))[0].header.sequence, 1);
}

#[test]
fn a_new_link_is_offered_the_open_payloads_at_once_and_may_ask_again() {
    let mut node = following(&eager());
    let cut = payloads(&node.submit(batch(2), Time::ZERO));
    let ids: Vec<_> = cut.iter().map(Payload::id).collect();
    node.restart();
    // As at a real start, the first tick comes before any link.
    node.handle(Input::Tick, Time::ZERO);
    for _ in 0..2 {
        let effects = node.handle(Input::Connected(v(1)), Time::ZERO);
        assert!(sent(&effects).any(|it| *it == Message::Offer(ids.clone())));
        assert_eq!(payloads(&hear(&mut node, 1, Message::Want(ids.clone()))), cut);
        node.handle(Input::Disconnected(v(1)), Time::ZERO);
    }
}

#[test]
fn a_log_whose_cut_does_not_match_its_transactions_is_refused() {
    for count in [0, 1, 2, u32::MAX] {
        let mut machine = ProposerNode::new(&Chain::new()).machine;
        machine.restore(ProposerRecord::Accepted(batch(1))).unwrap();
        let cut = ProposerRecord::Cut { id: crate::fixtures::id(1), count, height: 1 };
        assert_eq!(machine.restore(cut), Err(Inconsistent));
    }
}

#[test]
fn a_lost_payload_is_offered_until_it_is_ordered_and_no_longer() {
    let mut net = Network::new(&Chain::new());
    net.filter(|_, _, message| message.kind() != Kind::Payload);
    net.submit(batch(3));
    net.run_until(|net| noted(&net.proposer.effects, Note::Resent) == 2);
    net.heal();
    net.run_until(|net| net.proposer.machine.progress().ordered == 3);
    let resent = noted(&net.proposer.effects, Note::Resent);
    net.run_for(ms(1000));
    assert_eq!(noted(&net.proposer.effects, Note::Resent), resent);
    assert_eq!(net.nodes[0].blocks.iter().flat_map(|block| &block.receipts).count(), 3);
}

#[test]
fn a_payload_ordered_while_the_proposer_was_down_is_found() {
    let mut net = Network::new(&Chain::new());
    net.submit(batch(1));
    net.run_until(|net| net.nodes.iter().all(|node| node.machine.progress().pending == 1));
    net.frozen.insert(p(0));
    net.reach(8);
    net.heal();
    net.restart(p(0));
    assert_eq!(net.proposer.machine.progress().open, 1);
    net.run_until(|net| net.proposer.machine.progress().ordered == 1);
    assert_eq!(noted(&net.proposer.effects, Note::Cut), 1);
}

#[test]
fn a_guide_can_neither_forge_nor_skip_the_height_that_orders_a_payload() {
    let chain = eager();
    let mut node = following(&chain);
    let id = payloads(&node.submit(batch(1), Time::ZERO))[0].id();
    let (truth, without) = (chain.history(&[&[], &[id], &[], &[]]), chain.history(&[&[][..]; 4]));
    let mut short = truth[1..3].to_vec();
    short[1].commit.votes.pop();
    let swapped = Decision { value: truth[2].value.clone(), ..without[2].clone() };
    for lie in [
        short,
        vec![without[1].clone(), swapped.clone()],
        vec![without[1].clone(), swapped, without[3].clone()],
        vec![truth[1].clone(), truth[3].clone()],
    ] {
        assert_eq!(
            refusals(&hear(&mut node, 1, Message::Decisions(lie))),
            [Refusal::InvalidDecision]
        );
    }
    hear(&mut node, 1, Message::Decisions(truth[3..].to_vec()));
    assert_eq!((node.machine.progress().decided, node.machine.progress().open), (Some(1), 1));
    hear(&mut node, 2, Message::Decisions(truth));
    assert_eq!((node.machine.progress().decided, node.machine.progress().open), (Some(4), 0));
}

#[test]
fn a_guide_that_claims_a_huge_height_and_never_answers_is_passed_over() {
    let mut net = Network::new(&Chain::new());
    net.filter(|from, to, message| match message {
        Message::Summary(Summary { decided, .. }) if (from, to) == (v(0), p(0)) => {
            *decided = Height::MAX;
            true
        }
        _ => (from, to) != (v(0), p(0)),
    });
    net.submit(batch(1));
    net.run_until(|net| net.proposer.machine.progress().ordered == 1);
    let request =
        Effect::Send { to: vec![v(0)], message: Message::Follow { from: None, epoch: 0 } };
    assert!(net.proposer.effects.contains(&request));
}

#[test]
fn under_fifo_a_sound_payload_stays_open_behind_an_earlier_one() {
    let chain = Chain { tuning: eager().tuning, ..Chain::fifo() };
    let mut node = following(&chain);
    let cut = payloads(&node.submit(batch(2), Time::ZERO));
    let history = chain.history(&[&[], &[cut[1].id()], &[cut[0].id()], &[cut[1].id()], &[]]);
    let open = [3, 4, 5].map(|height| {
        hear(&mut node, 1, Message::Decisions(history[..height].to_vec()));
        node.machine.progress().open
    });
    assert_eq!(open, [2, 1, 0]);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn one_validator_moves_neither_the_proposer_nor_its_deadline_into_the_past(
        inputs in vec((hostile::message_on_wire(&Chain::new()), 0..3_u32, 0..300_u64), 30),
    ) {
        let (mut node, mut now) = (following(&Chain::with(|_, it| it.quota = 8)), Time::ZERO);
        for (message, count, pause) in inputs {
            node.submit(batch(count), now);
            node.handle(Input::Message(v(3), message), now);
            now += ms(pause);
            node.handle(Input::Tick, now);
            prop_assert!(node.machine.deadline() > now);
        }
        let progress = node.machine.progress();
        prop_assert_eq!((progress.decided, progress.ordered), (Some(1), 0));
    }
}
