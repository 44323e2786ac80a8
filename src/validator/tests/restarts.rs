//! A restart here is a power loss: whatever was not synced is gone.

use super::*;

const STEPS: [Step; 3] = [Step::Propose, Step::Prevote, Step::Precommit];

#[test]
fn a_restart_after_any_step_resends_the_same_message_and_signs_no_other() {
    let chain = Chain::new();
    // v2 assembles height 2.
    for (index, step) in [(2, Step::Propose), (0, Step::Prevote), (0, Step::Precommit)] {
        let mut net = Network::new(&chain);
        net.run_until(|net| !net.nodes[index].signed(2, step).is_empty());
        let before = Message::from(net.nodes[index].signed(2, step).remove(0));
        let mark = net.nodes[index].effects.len();
        net.restart(v(index as u16));
        net.inject(p(0), ALL, chain.payload(0, 0));
        net.reach(4);
        let node = &net.nodes[index];
        assert!(sent(&node.effects[mark..]).any(|it| *it == before), "{step}");
        assert_eq!(node.signed(2, step).len(), 1, "{step}");
        assert_eq!(noted(&node.effects, Note::Replayed), 1);
        assert_eq!(noted(&node.effects, Note::Passive), 0);
        assert!(net.nodes.iter().all(|node| node.store.evidence.is_empty()));
    }
}

#[test]
fn a_replayed_precommit_keeps_its_extension_though_more_is_pending() {
    let chain = Chain::new();
    let (early, late) = (chain.payload(0, 0), chain.payload(0, 1));
    let mut node = Node::connected(&chain, 0);
    node.hear(p(0), early.clone());
    node.polka(1, &first_value());
    node.hear(p(0), late.clone());
    node.restore();
    assert!(sent(&node.connect()).any(|it| it.kind() == Kind::Precommit));
    assert!(node.machine.is_pending(&late.id()));
    assert_eq!(node.signed(1, Step::Precommit).len(), 1);
    assert_eq!(attested(&node, 1), [early.id()]);
}

#[test]
fn a_replayed_proposal_keeps_the_late_precommit_that_no_log_holds() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 2);
    node.decide(1, &first_value());
    node.hear(v(1), chain.precommit(1, (1, 0), first_value().id(), &[]));
    node.wait(chain.tuning.block_time);
    node.restart();
    assert!(sent(&node.connect()).any(|it| it.kind() == Kind::Proposal));
    assert_eq!(node.signed(2, Step::Propose).len(), 1);
    assert_eq!(node.proposed(2).certificate().unwrap().votes.len(), 4);
}

#[test]
fn a_log_that_does_not_lead_back_to_a_signature_silences_the_validator_for_the_height() {
    let mut node = Node::connected(&Chain::new(), 0);
    node.polka(1, &first_value());
    node.store.wal.retain(|entry| matches!(entry.event, WalEvent::Signed(_)));
    node.restore();
    node.connect();
    let effects = node.wait(ms(3000));
    assert_eq!(node.machine.progress().step, "passive");
    assert!(sent(&effects).all(|message| message.position().is_none()));
}

#[test]
fn what_is_signed_and_what_it_attests_are_durable_before_it_is_sent() {
    let mut net = Network::new(&Chain::new());
    for height in 1..7 {
        net.submit(vec![transaction(height)]);
        net.reach(height.into());
    }
    let (mut store, mut steps, mut attestations) = (Store::default(), Vec::new(), 0);
    for effect in &net.nodes[0].effects {
        store.perform(effect);
        let Effect::Send { message: Message::Consensus(message), .. } = effect else { continue };
        let Some((ValidatorId(0), step)) = message.author() else { continue };
        let mut durable = store.clone();
        durable.lose_power();
        assert!(durable.wal.iter().any(|it| it.event == WalEvent::Signed(message.clone())));
        assert!(durable.decisions.len() as u64 + 1 >= message.height());
        if let ConsensusMessage::Vote(Ballot { extension: Some(extension), .. }) = message {
            assert!(extension.ids.iter().all(|id| durable.holds(id)));
            attestations += extension.ids.len();
        }
        steps.push(step);
    }
    assert!(attestations > 0 && STEPS.iter().all(|step| steps.contains(step)));
}

#[test]
fn an_attester_serves_and_still_attests_a_payload_after_a_restart() {
    let chain = Chain::new();
    let (mut node, payload) = (Node::connected(&chain, 0), chain.payload(0, 0));
    node.hear(p(0), payload.clone());
    node.polka(1, &first_value());
    let place = |wanted: Effect| node.effects.iter().rposition(|it| *it == wanted).unwrap();
    assert!(place(Effect::Sync(Log::Payloads)) < place(Effect::Sync(Log::Wal)));
    node.restart();
    node.connect();
    assert!(node.machine.is_pending(&payload.id()));
    let answer = node.hear(v(1), Message::Want(vec![payload.id()]));
    assert_eq!(answer, [Effect::Send { to: vec![v(1)], message: payload.into() }]);
}

#[test]
fn an_assembler_that_restarts_just_before_its_turn_proposes_a_valid_certificate() {
    let chain = Chain::new();
    let history = chain.history(&[&[], &[], &[id(1)]]);
    let node = Node::after(&chain, 0, &history);
    assert_eq!(node.proposed(4).certificate(), Some(&history[2].commit));
}

#[test]
fn all_validators_restart_at_any_moment_and_go_on_without_contradiction() {
    let chain = Chain::new();
    for steps in (0..240).step_by(11) {
        let (mut net, payload) = (Network::new(&chain), chain.payload(0, 0));
        net.inject(p(0), ALL, payload.clone());
        (0..steps).for_each(|_| net.step());
        ALL.iter().for_each(|index| net.restart(v(*index)));
        net.inject(p(0), ALL, payload.clone());
        net.reach(6);
        assert_eq!(net.heights_of(&payload).len(), 1, "after {steps} steps");
        for node in &net.nodes {
            assert_eq!(refusals(&node.effects), [], "after {steps} steps");
            assert_eq!((noted(&node.effects, Note::Passive), node.store.evidence.len()), (0, 0));
        }
    }
}

#[test]
fn a_restart_that_finds_more_pending_than_fits_signs_a_legal_extension() {
    let chain = Chain::new();
    let mut node = Node::new(&chain, 0);
    // The payload log can outlive the decisions that ordered the older of these.
    let header = chain.payload(0, 0).header.statement;
    for sequence in 0..=limits::EXTENSION_IDS as u32 {
        let header = Header { sequence, ..header.clone() };
        node.store.perform(&Effect::Append(Record::Payload(PayloadRecord::Pending {
            header,
            height: 0,
        })));
    }
    node.restore();
    node.connect();
    node.polka(1, &first_value());
    assert_eq!(
        chain.verifier.ballot(&node.first_vote(1, Step::Precommit), &chain.epochs()),
        Ok(())
    );
    assert_eq!(attested(&node, 1).len(), limits::EXTENSION_IDS);
}

#[test]
fn a_log_that_leads_to_another_message_than_was_signed_has_no_second_one_sent() {
    let chain = Chain::new();
    let mut node = Node::connected(&chain, 0);
    node.polka(1, &first_value());
    let other = Value::new(Content::Block { parent: None, parts: [id(1)].into() });
    let signed = WalEvent::Signed(ConsensusMessage::Vote(node.first_vote(1, Step::Prevote)));
    let entry = node.store.wal.iter_mut().find(|entry| entry.event == signed).unwrap();
    entry.event = WalEvent::Signed(ConsensusMessage::Vote(chain.prevote(0, (1, 0), &other)));
    node.effects.clear();
    node.restore();
    node.connect();
    node.wait(ms(3000));
    assert_eq!(node.machine.progress().step, "passive");
    assert!(sent(&node.effects).all(|message| message.position().is_none()));
}
