use super::*;
use crate::{
    algorithm::ordered_ids,
    crypto::Hash,
    effect::Refusal,
    fixtures::{Chain, History, id, key, operator, p, v},
    types::{Evidence, Format},
};

const FOUR_NEW: &[(u16, u64)] = &[(4, 1), (5, 1), (6, 1), (7, 1)];

#[test]
fn a_change_needs_more_than_f_attesters_and_votes_16_heights_after_its_adoption() {
    let chain = Chain::new();
    let (mut history, change) = (History::new(&chain), chain.change(1, FOUR_NEW, 1));
    for attesters in [1, 2, 0] {
        assert_eq!(history.epochs.latest().number, 0);
        history.decide(|by, _, report| report.change = (by < attesters).then(|| change.clone()));
    }
    let epochs = &history.epochs;
    assert_eq!((epochs.latest().adopted_at(), epochs.latest().from_height), (3, 19));
    assert_eq!([0, 18, 19, Height::MAX].map(|height| epochs.at(height).number), [0, 0, 1, 1]);
    assert_eq!([18, 19].map(|height| epochs.at(height).assembler(height, 0).0), [2, 7]);
}

#[test]
fn of_two_sound_rivals_the_same_wins_whoever_attests_it() {
    let chain = Chain::new();
    let rivals = [chain.change(1, &[(4, 1)], 0), chain.change(1, &[(5, 1)], 0)];
    for offset in 0..2 {
        let mut history = History::new(&chain);
        let rival = |by: u16| rivals[usize::from(by + offset) % 2].clone();
        history.decide(|by, _, report| report.change = Some(rival(by)));
        history.run_to(2);
        assert_eq!(history.epochs.latest().change.as_ref(), Some(&rivals[0]));
    }
}

#[test]
fn the_handoff_ends_once_more_than_the_new_f_have_finalized_the_first_new_height() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    let first = history.adopt(&chain.change(1, &[(0, 2), (4, 1), (5, 1)], 1));
    // What a member of both sets says before the boundary counts for nothing.
    history.run_to(first - 2);
    history.decide(|_, _, report| report.finalized = Height::MAX);
    history.run_to(first);
    for holders in [&[][..], &[4], &[4, 5], &[]] {
        assert!(history.epochs.is_change_open());
        history
            .decide(|by, _, report| report.finalized = first - u64::from(!holders.contains(&by)));
    }
    assert_eq!(history.epochs.handoff_height(1), Some(first + 4));
}

#[test]
fn a_snapshot_is_vouched_for_only_if_more_than_f_report_the_same_one() {
    let snapshot = |tag: u8| SnapshotId { height: 1, digest: Hash::from_bytes([tag; 32]) };
    let chain = Chain::new();
    let mut history = History::new(&chain);
    for (tags, vouched) in [([1, 2, 3, 4], None), ([9, 2, 2, 4], Some(snapshot(2)))] {
        history.decide(|by, _, report| report.snapshot = Some(snapshot(tags[usize::from(by)])));
        assert_eq!(history.epochs.vouched_by(&history.next_value()), vouched);
    }
}

#[test]
fn each_bad_change_is_refused_for_its_own_reason_and_never_adopted() {
    let chain = Chain::new();
    let (mut history, first) = (History::new(&chain), chain.change(1, FOUR_NEW, 1));
    let from = history.adopt(&first);
    assert_eq!(history.epochs.admits(&chain.change(2, FOUR_NEW, 0)), Err(ChangeError::Open(1)));
    history.run_to(from + 2);
    let good = chain.change(2, &[(0, 1), (8, 1)], 0);
    assert_eq!(history.epochs.admits(&good), Ok(()));

    let chain_id = &chain.genesis().chain_id;
    let with_key = |place: usize, key: PublicKey| {
        let mut change = good.statement.clone();
        change.validators.members[place].key = key;
        Arc::new(operator().sign(chain_id, change))
    };
    let tolerance = SetError::Tolerance { faulty: 2, total: 4 };
    for (change, cause) in [
        (Arc::new(key(v(4)).sign(chain_id, good.statement.clone())), ChangeError::Unsigned),
        (
            Arc::new(operator().sign(&crate::crypto::Hash::ZERO, good.statement.clone())),
            ChangeError::Unsigned,
        ),
        (first, ChangeError::Replayed(1)),
        (chain.change(3, FOUR_NEW, 1), ChangeError::Skips { asked: 3, next: 2 }),
        (chain.change(2, &[], 0), ChangeError::NoPower),
        (chain.change(2, &[(4, 0)], 0), ChangeError::NoPower),
        (chain.change(2, &[(4, u64::MAX), (5, 1)], 0), SetError::Power(u64::MAX).into()),
        (chain.change(2, FOUR_NEW, 2), tolerance.into()),
        (chain.change(2, &[(5, 1), (4, 1)], 0), ChangeError::Names),
        (chain.change(2, &[(4, 1), (4, 1)], 0), ChangeError::Names),
        (chain.change(2, &[(128, 1)], 0), ChangeError::Names),
        (with_key(0, key(v(9)).public()), ChangeError::Key(ValidatorId(0))),
        (with_key(1, key(v(1)).public()), ChangeError::Key(ValidatorId(8))),
        (with_key(1, key(p(0)).public()), ChangeError::Key(ValidatorId(8))),
        (with_key(1, PublicKey::from_bytes([0; 32])), ChangeError::Key(ValidatorId(8))),
    ] {
        assert_eq!(history.epochs.admits(&change), Err(cause));
        history.decide(|_, _, report| report.change = Some(change.clone()));
        assert_eq!(history.epochs.adopted_by(&history.next_value()), None);
    }
    let fixed = Chain::format_1();
    assert_eq!(
        (fixed.genesis().format, fixed.epochs().admits(&good)),
        (Format::ONE, Err(ChangeError::Fixed))
    );
}

#[test]
fn the_first_new_height_judges_its_certificate_by_the_old_set() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    let first = history.adopt(&chain.change(1, &[(0, 9), (4, 1)], 0));
    history.run_to(first - 2);
    // v0 alone is more than the new f, and not more than the old.
    history.decide(|by, ids, _| {
        ids.extend([id(1), id(2)].into_iter().take(2_usize.saturating_sub(by.into())))
    });
    let value = history.next_value();
    assert_eq!(ordered_ids(&value, &history.epochs), [id(1)]);
    assert_eq!(chain.verifier.certificate(value.certificate().unwrap(), &history.epochs), Ok(()));
}

#[test]
fn a_departed_validator_has_no_vote_and_still_answers_for_its_past() {
    let chain = Chain::new();
    let mut history = History::new(&chain);
    history.hand_over(&chain.change(1, &[(0, 1), (1, 1), (2, 1), (4, 1)], 1));
    let (epochs, first) = (&history.epochs, history.epochs.latest().from_height);
    let [one, other] = [0, 1].map(|place| history.decisions[place].value.id());
    for (by, height, verdict) in [
        (3, first - 1, Ok(())),
        (3, first, Err(Refusal::UnknownSigner)),
        (4, first - 1, Err(Refusal::UnknownSigner)),
        (4, first, Ok(())),
    ] {
        let ballots = [one, other].map(|value| chain.precommit(by, (height, 0), value, &[]));
        assert_eq!(chain.verifier.ballot(&ballots[0], epochs), verdict);
        let evidence = Evidence::Votes(ballots.map(|it| it.vote));
        assert_eq!(chain.verifier.evidence(&evidence, epochs), verdict);
    }
    let with_leaver = chain.certificate((first, 0), one, &[(0, &[]), (1, &[]), (3, &[])]);
    assert_eq!(chain.verifier.certificate(&with_leaver, epochs), Err(Refusal::UnknownSigner));
}
