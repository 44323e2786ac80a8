use super::*;
use crate::{
    fixtures::{Chain, History, ProposerNode, refusals, sent, transaction, v},
    proposer::Input,
};

fn hear(node: &mut ProposerNode, message: Message) -> Vec<Refusal> {
    node.handle(Input::Connected(v(0)), Time::ZERO);
    refusals(&node.handle(Input::Message(v(0), message), Time::ZERO))
}

fn place(node: &ProposerNode) -> (Option<Height>, u32) {
    (node.machine.progress().decided, node.machine.epochs().latest().number)
}

fn latest(history: &History) -> Message {
    Message::Decisions(history.decisions.last().cloned().into_iter().collect())
}

fn proofs(history: &History, epochs: &[u32]) -> Message {
    let height = |number: &u32| history.epochs.get(*number).unwrap().adopted_at() as usize;
    Message::Epochs(epochs.iter().map(|it| history.decisions[height(it) - 1].clone()).collect())
}

#[test]
fn it_needs_one_proof_for_each_epoch_in_order_and_keeps_them() {
    let chain = Chain::with(|_, tuning| tuning.payload_bytes = 1);
    let mut history = History::new(&chain);
    (1..=3).for_each(|epoch| history.hand_over(&chain.change(epoch, &[(3 + epoch as u16, 1)], 0)));
    let mut node = ProposerNode::new(&chain);
    assert_eq!(hear(&mut node, latest(&history)), [Refusal::InvalidDecision]);
    hear(&mut node, proofs(&history, &[2, 3]));
    assert_eq!(place(&node), (None, 0));
    hear(&mut node, proofs(&history, &[1, 2, 3]));
    assert!(matches!(sent(&node.effects).last(), Some(Message::Follow { epoch: 3, .. })));
    hear(&mut node, latest(&history));
    node.submit(vec![transaction(0)], Time::ZERO);
    node.restart();
    assert_eq!(place(&node), (Some(history.height()), 3));
}

#[test]
fn it_skips_no_epoch_though_the_later_commit_would_pass_as_the_old_sets() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    history.hand_over(&chain.change(1, &[(0, 1), (1, 1), (2, 1), (3, 1)], 0));
    let mut node = ProposerNode::new(&chain);
    assert_eq!(hear(&mut node, latest(&history)), [Refusal::MissingEpoch]);

    let mut muted = history.decisions.last().cloned().unwrap();
    let reports = muted.commit.votes.iter_mut().filter_map(|it| it.extension.report.as_mut());
    reports.for_each(|report| report.latest_epoch = 0);
    assert_eq!(hear(&mut node, Message::Decisions(vec![muted])), [Refusal::InvalidDecision]);
    assert_eq!(place(&node), (None, 0));
}

#[test]
fn f_validators_cannot_hold_it_up_with_an_epoch_that_is_not_there() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    history.run_to(4);
    history.decide(|by, _, report| report.latest_epoch = u32::from(by == 3));
    let mut node = ProposerNode::new(&chain);
    assert_eq!((hear(&mut node, latest(&history)), place(&node)), (vec![], (Some(5), 0)));
}

#[test]
fn the_members_of_a_rival_that_lost_cannot_vouch_for_its_adoption() {
    let chain = Chain::new();
    let mut forged = History::new(&chain);
    let first = forged.adopt(&chain.change(1, &[(3, 1)], 0));
    forged.run_to(first);
    forged.decisions[1].commit.votes.retain(|vote| vote.validator.0 == 3);
    let mut node = ProposerNode::new(&chain);
    for message in [proofs(&forged, &[1]), Message::Decisions(forged.decisions)] {
        assert_eq!(
            (hear(&mut node, message), place(&node)),
            (vec![Refusal::InvalidDecision], (None, 0))
        );
    }
}
