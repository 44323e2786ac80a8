//! A validator that is behind, and peers that say they are ahead.

use super::*;

/// v0 has missed `heights`, and is about to come back.
fn left_behind(chain: &Chain, heights: Height) -> Network {
    let mut net = Network::new(chain);
    net.frozen.insert(v(0));
    net.inject(p(0), ALL, chain.payload(0, 0));
    net.reach(heights);
    net.heal();
    net
}

#[test]
fn an_assembler_that_catches_up_just_before_its_turn_proposes_a_valid_certificate() {
    let chain = Chain::new();
    let mut net = left_behind(&chain, 3);
    net.reach(4);
    let (node, decision) = (&net.nodes[0], &net.nodes[1].store.decisions[3].0);
    assert_eq!((noted(&node.effects, Note::Synced), noted(&node.effects, Note::Retrieved)), (3, 1));
    assert_eq!((decision.commit.round, &decision.value), (0, &node.proposed(4)));
}

#[test]
fn a_peer_that_serves_short_certificates_is_refused_and_sync_goes_on_from_another() {
    let mut net = left_behind(&Chain::new(), 6);
    net.filter(|from, to, message| {
        if let (Message::Decisions(decisions), true) = (message, (from, to) == (v(1), v(0))) {
            decisions.iter_mut().for_each(|decision| decision.commit.votes.truncate(2));
        }
        true
    });
    net.inject(v(1), &[0], claim(100));
    net.reach(8);
    let node = &net.nodes[0];
    assert!(node.effects.contains(&Effect::Refused(v(1), Refusal::InvalidDecision)));
    assert!(node.store.decisions.iter().all(|(it, _)| it.commit.votes.len() >= 3));
}

#[test]
fn a_decision_that_does_not_prove_the_next_height_is_refused() {
    let chain = Chain::new();
    let history = chain.history(&[&[id(1)], &[]]);
    let mut bad_extension = history[0].clone();
    bad_extension.commit.votes[0].extension.ids = [id(2)].into();
    let other_value = Decision { value: history[1].value.clone(), ..history[0].clone() };
    for answer in [vec![], vec![history[1].clone()], vec![bad_extension], vec![other_value]] {
        let mut node = Node::connected(&chain, 0);
        node.hear(v(1), claim(100));
        let effects = node.hear(v(1), Message::Decisions(answer));
        assert_eq!((refusals(&effects), node.decided()), (vec![Refusal::InvalidDecision], 0));
    }
}

#[test]
fn a_peer_that_claims_a_huge_height_and_goes_silent_does_not_keep_a_validator_from_voting() {
    let mut net = left_behind(&Chain::new(), 6);
    net.inject(v(1), &[0], claim(Height::MAX));
    let request = Effect::Send { to: vec![v(1)], message: Message::CatchUp(Some(1)) };
    assert!(net.nodes[0].effects.contains(&request));
    // With v1 gone, no height is decided without v0's vote.
    net.frozen.insert(v(1));
    net.reach(9);
    assert!(!net.nodes[0].machine.progress().syncing);
}

#[test]
fn a_validator_further_behind_than_one_answer_reaches_the_tip() {
    let chain = Chain::new();
    let history = chain.history(&[&[][..]; limits::SYNC_DECISIONS + 6]);
    let (mut source, mut node) = (Node::after(&chain, 1, &history), Node::connected(&chain, 0));
    let mut effects = node.hear(v(1), claim(source.decided()));
    for expected in [limits::SYNC_DECISIONS, history.len()] {
        let request = sent(&effects).find(|it| it.kind() == Kind::CatchUp).unwrap().clone();
        let answer = sent(&source.hear(v(0), request)).next().unwrap().clone();
        effects = node.hear(v(1), answer);
        assert_eq!(node.blocks.len(), expected);
    }
}

#[test]
fn messages_for_later_heights_are_bounded_for_each_signer() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let junk: Vec<_> = (0..limits::EXTENSION_IDS as u32).map(id).collect();
    let mut kept = 0;
    for place in (2..7).flat_map(|height| (0..10).map(move |round| (height, round))) {
        let message = ConsensusMessage::Vote(chain.precommit(3, place, first_value().id(), &junk));
        match refusals(&node.hear(v(3), message.clone()))[..] {
            [] => kept += message.weight(),
            ref refused => assert_eq!(refused, [Refusal::TooFarAhead]),
        }
    }
    assert!(
        (limits::FUTURE_BYTES_PER_SIGNER / 2..=limits::FUTURE_BYTES_PER_SIGNER).contains(&kept)
    );
    for place in [(limits::FUTURE_HEIGHTS + 1, 0), (2, 11), (1, 11), (Height::MAX, Round::MAX)] {
        let effects = node.hear(v(1), chain.prevote(1, place, &first_value()));
        assert_eq!(refusals(&effects), [Refusal::TooFarAhead]);
    }

    let next = Value::from(chain.history(&[&[]])[0].commit.clone());
    node.polka(2, &next);
    node.decide(1, &first_value());
    node.wait(ms(1));
    assert_eq!(node.first_vote(2, Step::Precommit).vote.value, Some(next.id()));
}

#[test]
fn a_peer_that_asks_for_too_much_waits_for_the_next_interval() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    let want = Message::Want((0..limits::EXTENSION_IDS as u32).map(id).collect());
    let refused = [1, 1, 1, 2].map(|peer| refusals(&node.hear(v(peer), want.clone())));
    assert_eq!(refused, [vec![], vec![], vec![Refusal::OverBudget], vec![]]);
    node.wait(chain.tuning.repair_interval);
    assert_eq!(refusals(&node.hear(v(1), want)), []);
}
