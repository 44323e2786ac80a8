//! Correct nodes under whatever a Byzantine validator can sign, with losses and restarts.

use proptest::{collection::vec, prelude::*, test_runner::TestRunner};

use super::*;

fn chains() -> [Chain; 5] {
    [
        Chain::new(),
        baseline::chain(|_| {}),
        Chain::fifo(),
        Chain::format_1(),
        Chain::with(|_, it| it.broadcast = Broadcast::Reliable),
    ]
}

fn assert_sound(chain: &Chain, net: &Network) {
    for node in &net.nodes[..3] {
        assert!(
            node.store.evidence.iter().all(|it| ![v(0), v(1), v(2), p(0)].contains(&it.accused()))
        );
        assert_eq!(noted(&node.effects, Note::Passive), 0);
        for (decision, ids) in &node.store.decisions {
            assert_eq!(chain.verifier.certificate(&decision.commit, &chain.epochs()), Ok(()));
            assert!(ids.iter().all(|id| node.store.heights_of(id).len() == 1));
        }
    }
}

#[test]
fn hostile_messages_neither_crash_nor_stop_the_correct_nodes() {
    for chain in chains() {
        let attacks = vec((hostile::message_on_wire(&chain), 1..16_u8, 0..8), 50);
        let outcome = TestRunner::new(seeded(12)).run(&attacks, |attacks| {
            let mut net = Network::new(&chain);
            net.submit(vec![transaction(0)]);
            for (message, targets, steps) in attacks {
                for (bit, to) in [v(0), v(1), v(2), p(0)].into_iter().enumerate() {
                    if targets >> bit & 1 == 1 {
                        net.give(to, Input::Message(v(3), message.clone()));
                    }
                }
                (0..steps).for_each(|_| net.step());
            }
            net.frozen.insert(v(3));
            net.run_until(|net| net.proposer.machine.progress().ordered == 1);
            net.reach(net.live().map(Node::decided).max().unwrap() + 1);
            assert_sound(&chain, &net);
            Ok(())
        });
        outcome.unwrap();
    }
}

#[test]
fn losses_and_restarts_neither_fork_nor_stop_the_chain() {
    for chain in chains() {
        let plan = (vec(prop::bool::weighted(0.6), 101), vec((0..5_u16, 0..250), 8));
        let outcome = TestRunner::new(seeded(10)).run(&plan, |(arrivals, restarts)| {
            let (mut net, mut arrivals) = (Network::new(&chain), arrivals.into_iter().cycle());
            net.filter(move |_, _, _| arrivals.next() == Some(true));
            for (tag, (index, steps)) in (0..).zip(restarts) {
                net.submit(vec![transaction(tag)]);
                (0..steps).for_each(|_| net.step());
                net.restart(if index < 4 { v(index) } else { p(0) });
            }
            net.heal();
            net.run_until(|net| net.proposer.machine.progress().ordered == 8);
            net.reach(net.live().map(Node::decided).max().unwrap() + 1);
            assert_sound(&chain, &net);
            let receipts = net.nodes[0].blocks.iter().flat_map(|block| &block.receipts);
            prop_assert_eq!(receipts.count(), 8);
            Ok(())
        });
        outcome.unwrap();
    }
}

/// Another message for the same step, as valid as the first.
fn contradict(chain: &Chain, message: &ConsensusMessage, other: Option<&Value>) -> Message {
    match message {
        ConsensusMessage::Proposal(Proposed { proposal, value }) => {
            let reversed = value.certificate().cloned().map(|mut certificate| {
                certificate.votes.reverse();
                Value::from(certificate)
            });
            chain.proposal((proposal.height, proposal.round), reversed.as_ref().unwrap_or(value))
        }
        ConsensusMessage::Vote(Ballot { vote, .. }) => {
            let vote = Vote { value: other.map(Value::id), ..**vote };
            chain.signer(3).ballot(vote, [id(1)].into(), chain.report()).into()
        }
        ConsensusMessage::Polka(_) => message.clone().into(),
    }
}

#[test]
fn an_equivocating_validator_on_lossy_links_forks_nothing_and_is_convicted() {
    let chain = Chain::new();
    let convictions = std::cell::Cell::new(0);
    let plan = (vec(0..10_u8, 101), vec((0..3_u16, 0..600), 5));
    let outcome = TestRunner::new(seeded(24)).run(&plan, |(dice, restarts)| {
        let (mut net, mut dice) = (Network::new(&chain), dice.into_iter().cycle());
        let (forger, mut seen): (Chain, Vec<Value>) = (chain.clone(), Vec::new());
        net.filter(move |from, _, message| {
            let throw = dice.next().unwrap();
            if let Message::Consensus(it) = message.clone() {
                if from == v(3) && it.author().is_some_and(|(by, _)| by.0 == 3) && throw > 5 {
                    let other = seen.iter().rev().nth(usize::from(throw % 7));
                    *message = contradict(&forger, &it, other.filter(|_| throw > 6));
                }
                if let Message::Consensus(ConsensusMessage::Proposal(proposed)) = message {
                    seen.push(proposed.value.clone());
                }
            }
            throw > 2
        });
        for (tag, (index, steps)) in (0..).zip(restarts) {
            net.submit(vec![transaction(tag)]);
            (0..steps + 200).for_each(|_| net.step());
            net.restart(v(index));
        }
        net.heal();
        net.frozen.insert(v(3));
        net.run_until(|net| net.proposer.machine.progress().ordered == 5);
        net.reach(net.live().map(Node::decided).max().unwrap() + 1);
        assert_sound(&chain, &net);
        convictions.set(convictions.get() + net.nodes[0].store.evidence.len());
        prop_assert!(!net.nodes[0].store.is_ordered(&id(1)));
        Ok(())
    });
    outcome.unwrap();
    assert!(convictions.get() > 0);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_deadline_moves_past_the_present_whatever_is_heard(
        inputs in vec((hostile::message_on_wire(&Chain::new()), any::<bool>(), 0..300_u64), 30),
    ) {
        let chain = Chain::new();
        // A payload is missing, so retrieval has deadlines too.
        let mut node = Node::after(&chain, 0, &chain.history(&[&[id(1)], &[]]));
        for (message, is_from_proposer, pause) in inputs {
            node.hear(if is_from_proposer { p(1) } else { v(3) }, message);
            node.now += ms(pause);
            node.handle(Input::Tick);
            prop_assert!(node.machine.deadline() > node.now);
        }
        prop_assert_eq!(node.decided(), 2);
    }
}

#[test]
fn the_same_inputs_give_the_same_effects() {
    let run = || {
        let mut net = Network::new(&Chain::new());
        net.submit((0..20).map(transaction).collect());
        net.reach(5);
        net.nodes.into_iter().map(|node| node.effects).collect::<Vec<_>>()
    };
    assert_eq!(run(), run());
}
