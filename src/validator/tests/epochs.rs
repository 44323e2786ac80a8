use super::*;
use crate::epochs::ChangeError;

fn changes(effects: &[Effect]) -> usize {
    sent(effects).filter(|it| it.kind() == Kind::Change).count()
}

fn report(node: &Node, height: Height) -> Report {
    node.first_vote(height, Step::Precommit).extension.unwrap().report.unwrap()
}

#[test]
fn a_validator_attests_the_lesser_rival_until_it_votes_for_its_adoption() {
    let chain = Chain::new();
    let [lesser, greater] = [4, 5].map(|index| chain.change(1, &[(index, 1)], 0));
    let mut node = Node::connected(&chain, 0);
    assert_eq!(changes(&node.handle(Input::Change(greater.clone()))), 1);
    assert_eq!(node.machine.check_change(&greater), Ok(()));
    assert_eq!(node.machine.check_change(&lesser), Err(ChangeError::Open(1)));
    assert_eq!(changes(&node.hear(v(1), Message::Change(lesser.clone()))), 1);
    assert_eq!(changes(&node.hear(v(1), Message::Change(greater))), 0);
    node.decide(1, &first_value());
    assert_eq!((report(&node, 1).change, report(&node, 1).latest_epoch), (Some(lesser.clone()), 0));

    let mut history = History::new(&chain);
    history.decide_by(&[1, 2, 3], |_, _, report| report.change = Some(lesser.clone()));
    node.wait(chain.tuning.block_time);
    node.decide(2, &history.next_value());
    assert_eq!((report(&node, 2).change, report(&node, 2).latest_epoch), (None, 1));
    assert_eq!(changes(&node.wait(ms(5000))), 0);
    assert_eq!(refusals(&node.hear(v(1), Message::Change(lesser))), [Refusal::UntimelyChange]);
}

#[test]
fn a_validator_without_power_follows_and_serves_and_signs_nothing() {
    let chain = Chain::new();
    let mut net = Network::new(&chain);
    net.give(v(1), Input::Change(chain.change(1, &[(1, 1), (2, 1), (3, 2)], 1)));
    net.submit(vec![transaction(0)]);
    net.reach(30);
    let leaver = &mut net.nodes[0];
    let first = leaver.machine.epochs().latest().from_height;
    let has_voted = |height| !leaver.signed(height, Step::Precommit).is_empty();
    assert_eq!([first - 1, first, 30].map(has_voted), [true, false, false]);
    assert_eq!(noted(&leaver.effects, Note::Synced), 0);
    let ordered = leaver.blocks.iter().flat_map(|block| block.payloads.clone()).collect();
    assert!(sent(&leaver.hear(v(1), Message::Want(ordered))).any(|it| it.kind() == Kind::Payload));
    assert_eq!(net.proposer.machine.epochs().latest().from_height, first);

    let epochs = net.nodes[0].blocks.iter().map(|it| (it.height >= first, it.stamp.unwrap().epoch));
    assert!(epochs.into_iter().all(|(is_new, epoch)| epoch == u32::from(is_new)));
    net.restart(v(0));
    assert_eq!(net.nodes[0].machine.epochs().latest().from_height, first);
}

#[test]
fn a_validator_that_syncs_takes_no_height_on_the_word_of_another_epoch() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    let first = history.adopt(&chain.change(1, &[(4, 1)], 0));
    history.run_to(first - 1);
    let mut node = Node::connected(&chain, 0);
    let mut overstayed = history.clone();
    overstayed.decide_by(ALL, |_, _, _| {});
    let effects = node.hear(v(1), Message::Decisions(overstayed.decisions));
    assert_eq!((refusals(&effects), node.decided()), (vec![Refusal::InvalidDecision], first - 1));
    history.run_to(first + 1);
    node.hear(v(1), Message::Decisions(history.decisions));
    assert_eq!(node.decided(), first + 1);
}

#[test]
fn block_times_follow_the_correct_clocks_and_wait_for_them_rather_than_go_back() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    for clocks in [[0, 10, 11, 12], [20, 21, 22, u64::MAX], [5, 5, 5, 99], [30; 4], [0; 4]] {
        history.decide(|by, _, report| report.clock_ms = clocks[usize::from(by)]);
    }
    let node = Node::after(&chain, 0, &history.decisions);
    let times: Vec<u64> = node.blocks.iter().map(|it| it.stamp.unwrap().time_ms).collect();
    assert_eq!(times, [0, 11, 22, 22, 30]);
}

#[test]
fn each_format_refuses_the_extensions_of_the_other() {
    let (one, two) = (Chain::format_1(), Chain::new());
    for (own, other) in [(&one, &two), (&two, &one)] {
        let mut node = Node::connected(own, 0);
        let foreign = other.precommit(1, (1, 0), first_value().id(), &[]);
        node.hear(v(1), foreign);
        node.decide(1, &first_value());
        assert_eq!(refusals(&node.effects), [Refusal::InvalidExtension]);
        assert_eq!(node.blocks[0].stamp.is_some(), own.genesis().format.has_epochs());
    }
}

#[test]
fn a_chain_of_format_1_neither_stores_nor_relays_a_proposal_of_format_2() {
    let (chain, mut history) = (Chain::format_1(), History::new(&Chain::new()));
    history.run_to(1);
    let mut node = Node::connected(&chain, 0);
    let effects = node.hear(v(1), chain.proposal((1, 0), &history.next_value()));
    assert_eq!(refusals(&effects), [Refusal::Malformed]);
    assert!(!effects.iter().any(|it| matches!(it, Effect::Append(_))));
    assert!(sent(&effects).all(|it| it.kind() != Kind::Proposal));
}

#[test]
fn a_validator_stops_rather_than_vote_under_a_name_that_has_another_key() {
    let chain = Chain::new();
    let mut change = chain.change(1, &[(4, 1)], 0).statement.clone();
    change.validators.members[0].key = key(v(5)).public();
    let mut history = History::new(&chain);
    let first = history.adopt(&operator().sign(&chain.genesis().chain_id, change).into());
    history.run_to(first - 1);
    let mut node = Node::after(&chain, 4, &history.decisions);
    node.handle(Input::Tick);
    let is_cause = |cause: &String| cause.contains("epoch 1 gives v4 another key");
    assert!(node.effects.iter().any(|it| matches!(it, Effect::Fail(cause) if is_cause(cause))));
    assert_eq!(node.signed(first, Step::Prevote), []);
}
