//! Heights that go well, and heights that take more than one round.

use super::*;

#[test]
fn heights_that_order_nothing_finalize() {
    let mut net = Network::new(&Chain::new());
    net.reach(5);
    assert!(net.nodes[0].blocks.iter().all(|block| block.payloads.is_empty()));
    assert!(net.nodes.iter().all(|node| refusals(&node.effects).is_empty()));
    assert!(net.nodes.iter().all(|node| noted(&node.effects, Note::LaterRound) == 0));
}

#[test]
fn a_payload_that_all_attest_is_finalized_once_at_the_next_height() {
    let chain = Chain::new();
    let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
    net.inject(p(0), ALL, payload.clone());
    net.reach(6);
    assert_eq!(attested(&net.nodes[0], 1), [payload.id()]);
    assert_eq!(attested(&net.nodes[0], 2), []);
    assert_eq!(net.heights_of(&payload), [2]);
    assert_eq!(net.nodes[0].blocks[1].receipts[0].status, Status::Ok);
}

#[test]
fn sets_of_other_sizes_and_powers_finalize_transactions() {
    for (powers, faulty) in [(&[1][..], 0), (&[1, 1], 0), (&[5, 1, 1, 1, 2], 3), (&[1; 7], 2)] {
        let chain = Chain::with(|it, _| it.validators = Chain::validators(powers, faulty));
        let mut net = Network::new(&chain);
        net.submit(vec![transaction(1)]);
        net.reach(8);
        assert_eq!(net.proposer.machine.progress().ordered, 1, "{powers:?}");
    }
}

/// Round 0 of height 1 ends undecided: two validators precommit the value, `blind` precommits nil,
/// and `byzantine`, which the test plays, withholds its precommit.
fn split_round(chain: &Chain, byzantine: u16, blind: u16, is_lossy: bool) -> Network {
    let mut net = Network::new(chain);
    net.frozen.insert(v(byzantine));
    net.filter(move |_, to, message| match message {
        Message::Consensus(it) if (it.height(), it.round()) == (1, 0) => match it.author() {
            Some((ValidatorId(1), Step::Precommit)) => !is_lossy,
            Some((by, step)) => to != v(blind) || (step != Step::Propose && by.0 != byzantine),
            None => true,
        },
        _ => true,
    });
    let seeing: Vec<u16> = (0..4).filter(|it| ![byzantine, blind].contains(it)).collect();
    net.inject(v(byzantine), &seeing, chain.prevote(byzantine, (1, 0), &first_value()));
    net.run_until(|net| net.live().all(|node| !node.signed(1, Step::Precommit).is_empty()));
    assert_eq!(net.nodes[usize::from(blind)].first_vote(1, Step::Precommit).vote.value, None);
    net
}

#[test]
fn a_locked_value_is_proposed_again_and_decided() {
    let mut net = split_round(&Chain::new(), 3, 0, false);
    net.reach(2);
    assert_eq!(noted(&net.nodes[2].effects, Note::Reproposed), 1);
    assert_eq!(net.nodes[0].store.decisions[0].0.commit.round, 1);
}

#[test]
fn a_lost_precommit_of_an_earlier_round_is_repaired() {
    let mut net = split_round(&Chain::new(), 3, 0, true);
    net.run_for(ms(3000));
    let rounds: Vec<Round> = net.live().map(|node| node.machine.progress().round).collect();
    assert_eq!(rounds, [0, 1, 0]);
    net.filter(|_, _, _| true);
    net.reach(2);
    assert!(noted(&net.nodes[1].effects, Note::Repaired) > 0);
}

#[test]
fn a_stale_certificate_delays_a_payload_by_one_height_and_no_more() {
    let chain = Chain::new();
    let (mut net, payload) = (split_round(&chain, 2, 3, false), chain.payload(0, 0));
    net.inject(p(0), &[0, 1, 3], payload.clone());
    net.reach(1);
    let commit = &net.nodes[0].store.decisions[0].0.commit;
    assert!(commit.round > 0 && commit.votes.iter().all(|it| it.extension.holds(&payload.id())));

    let overheard = [0, 1].map(|index| net.nodes[index].first_vote(1, Step::Precommit));
    let mut stale = chain.certificate((1, 0), first_value().id(), &[(2, &[])]);
    stale.votes.extend(overheard.iter().filter_map(Endorsement::of));
    let stale = Value::from(stale);
    net.inject(v(2), &[0, 1, 3], chain.proposal((2, 0), &stale));
    net.reach(5);
    assert_eq!(net.nodes[0].blocks[1].value, stale.id());
    assert_eq!(net.heights_of(&payload), [3]);
}

#[test]
fn an_even_split_decides_nothing_and_resumes_when_healed() {
    let mut net = Network::new(&Chain::new());
    net.filter(|from, to, _| from.index / 2 == to.index / 2);
    net.run_for(ms(5000));
    assert!(net.nodes.iter().all(|node| node.decided() == 0));
    net.heal();
    net.reach(3);
}

#[test]
fn validators_in_a_line_finalize_through_relays() {
    let mut net = Network::new(&Chain::new());
    net.filter(|from, to, _| match from.is_validator() && to.is_validator() {
        true => from.index.abs_diff(to.index) == 1,
        false => from.index == to.index,
    });
    net.submit(vec![transaction(1)]);
    net.run_until(|net| net.proposer.machine.progress().ordered == 1);
    net.reach(net.nodes[0].decided());
    assert_eq!(net.nodes[3].blocks.iter().flat_map(|block| &block.receipts).count(), 1);
}

#[test]
fn a_validator_many_rounds_behind_is_led_to_the_current_round() {
    let mut net = Network::new(&Chain::with(|_, it| it.propose_timeout = ms(20)));
    net.frozen.insert(v(0));
    net.filter(|_, _, message| message.kind() != Kind::Proposal);
    let far = limits::FUTURE_ROUNDS + 4;
    net.run_until(|net| net.live().all(|node| node.machine.progress().round >= far));
    net.heal();
    net.frozen.insert(v(3));
    net.reach(1);
    assert!(net.nodes[0].store.decisions[0].0.commit.round >= far);
}

#[test]
fn it_takes_more_than_f_validators_to_lead_another_to_a_later_round() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    for (by, round) in [(1, 0), (2, 2)] {
        let prevote = chain.prevote(by, (1, 2), &first_value());
        node.hear(v(by), ConsensusMessage::Vote(prevote));
        assert_eq!(node.machine.progress().round, round);
    }
}
