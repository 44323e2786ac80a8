use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::{
    amount::ether,
    fixtures::{Chain, developer, pay, payment, rules, seeded, sign},
};

/// A pool on a chain, with a clock that the test turns.
struct Validator {
    pool: Pool,
    chain: Chain,
    now: Instant,
}

impl Validator {
    fn new(proposers: usize) -> Self {
        Self {
            pool: Pool::new(rules(), proposers),
            chain: Chain::new(json!({})),
            now: Instant::now(),
        }
    }

    fn add(&mut self, signed: SignedTransaction) -> Result<(), PoolError> {
        let sender = signed.recover_sender().unwrap();
        self.pool.add(signed, (sender, &self.chain.evm().world.account(sender)), self.now)
    }

    fn run(&mut self, envelopes: Vec<Transaction>) {
        self.chain.run(envelopes);
        let state = self.chain.evm();
        let (skipped, nonce_of) =
            (&state.step.as_ref().unwrap().skipped, |it| state.world.account(it).nonce);
        self.now += Duration::from_millis(100);
        self.pool.follow(state.head.number(), skipped, nonce_of, self.now);
    }

    /// The one list that is due, if any, which its proposer takes or not.
    fn post(&mut self, is_accepted: bool) -> Option<(usize, Vec<Transaction>)> {
        let mut lists = self.pool.outgoing(self.now);
        assert!(lists.len() <= 1 && self.pool.outgoing(self.now).is_empty());
        lists.pop().inspect(|(proposer, _)| self.pool.delivered(*proposer, is_accepted, self.now))
    }
}

#[test]
fn a_transaction_waits_behind_a_missing_nonce_but_not_for_ever() {
    let mut validator = Validator::new(2);
    [0, 2, 4].into_iter().for_each(|nonce| validator.add(pay(0, nonce, 1)).unwrap());
    assert_eq!((validator.pool.next_nonce(developer(0), 0), validator.pool.counts()), (1, (1, 2)));
    let (proposer, mut sent) = validator.post(true).unwrap();
    validator.add(pay(0, 1, 1)).unwrap();
    let (same, more) = validator.post(true).unwrap();
    assert_eq!((sent.len(), same, more.len()), (1, proposer, 2));
    sent.extend(more);
    validator.run(sent);
    assert_eq!(validator.pool.counts(), (0, 1));
    validator.now += limits::GAP_TIME;
    validator.run(Vec::new());
    assert!(validator.pool.senders.is_empty() && validator.pool.bytes == 0);
}

#[test]
fn a_sender_moves_on_from_a_proposer_that_refuses_or_that_takes_and_never_delivers() {
    let mut validator = Validator::new(3);
    validator.add(pay(0, 0, 1)).unwrap();
    let (first, _) = validator.post(true).unwrap();
    validator.add(pay(0, 1, 1)).unwrap();
    validator.post(false).unwrap();
    let (second, sent) = validator.post(true).unwrap();
    assert_eq!((second, sent.len()), ((first + 1) % 3, 2));
    for _ in 0..20 {
        assert_eq!(validator.post(true), None);
        validator.run(Vec::new());
    }
    let (third, sent) = validator.post(true).unwrap();
    assert_eq!((third, sent.len()), ((first + 2) % 3, 2));
}

#[test]
fn what_a_block_skipped_is_sent_again_with_a_new_expiry() {
    let mut validator = Validator::new(1);
    (0..2).for_each(|nonce| validator.add(pay(0, nonce, 1)).unwrap());
    let (_, sent) = validator.post(true).unwrap();
    validator.run(vec![pay(0, 1, 1).wrap(&rules(), 77)]);
    assert_eq!(validator.post(true), None, "somebody else's copy is no reason");
    validator.run(vec![sent[1].clone()]);
    let (_, again) = validator.post(true).unwrap();
    assert!(again.len() == 1 && again[0].body == sent[1].body && again[0].expiry > sent[1].expiry);
}

#[test]
fn an_overdraft_is_refused_and_what_can_no_longer_be_paid_is_dropped() {
    let mut validator = Validator::new(1);
    let large =
        |nonce| sign(0, alloy_consensus::TxEip1559 { value: ether(6000), ..payment(0, nonce, 1) });
    validator.add(large(1)).unwrap();
    assert!(matches!(validator.add(large(0)), Err(PoolError::State(Refusal::Funds { .. }))));
    // Another validator takes it.
    validator.run(vec![large(0).wrap(&rules(), 9)]);
    let (_, sent) = validator.post(true).unwrap();
    validator.run(sent);
    assert_eq!((validator.pool.counts(), validator.post(true)), ((0, 0), None));
}

#[test]
fn a_backlog_of_many_blocks_is_not_ordered_again_at_every_height() {
    let mut validator = Validator::new(1);
    for nonce in 0..200 {
        let (to, input) = (alloy_primitives::TxKind::Create, [0xfe].into());
        let burner =
            alloy_consensus::TxEip1559 { to, input, gas_limit: 16_000_000, ..payment(0, nonce, 1) };
        validator.add(sign(0, burner)).unwrap();
    }
    let mut ordered = 0;
    while let Some((_, sent)) = validator.post(true) {
        ordered += sent.len();
        validator.run(sent);
    }
    assert!(validator.pool.senders.is_empty() && ordered < 3 * 200, "{ordered}");
}

#[test]
fn a_replacement_must_bid_a_tenth_more() {
    let mut validator = Validator::new(1);
    let (old, new) = (pay(0, 0, 1_000_000_000), pay(0, 0, 1_200_000_000));
    validator.add(old.clone()).unwrap();
    validator.post(true).unwrap();
    assert_eq!(validator.add(old.clone()), Err(PoolError::Known));
    assert_eq!(validator.add(pay(0, 0, 1_199_999_999)), Err(PoolError::Underpriced));
    validator.add(new.clone()).unwrap();
    assert!(validator.pool.get(&old.hash()).is_none());
    assert_eq!(validator.post(true).unwrap().1[0].body, new.bytes.0);
}

#[test]
fn transactions_that_cannot_run_leave_room_for_those_that_can() {
    let mut validator = Validator::new(1);
    let large = |nonce| {
        let (input, gas_limit) = (vec![0; 65_000].into(), 1_000_000);
        sign(0, alloy_consensus::TxEip1559 { input, gas_limit, ..payment(0, nonce, 1) })
    };
    let refused = (1..).find_map(|nonce| validator.add(large(nonce)).err());
    assert!(
        matches!(refused, Some(PoolError::Full(_)))
            && validator.pool.bytes <= limits::POOL_BYTES / 2
    );
    validator.add(large(0)).unwrap();
    let bytes: usize =
        validator.pool.outgoing(validator.now)[0].1.iter().map(Transaction::size).sum();
    assert!((limits::RELAY_BYTES..limits::RELAY_BYTES + 66_000).contains(&bytes));
}

proptest! {
    #![proptest_config(seeded(16))]

    /// Each list is refused, lost, or delayed by up to five heights, until the faults end.
    #[test]
    fn all_run_whatever_becomes_of_each_sending(fates in prop::collection::vec(0..8_usize, 0..24)) {
        let (mut validator, mut fates) = (Validator::new(2), fates.into_iter());
        let mut on_the_way: VecDeque<Vec<Transaction>> = vec![Vec::new(); 6].into();
        for height in 0..10_000 {
            if height < 12 {
                validator.add(pay(0, height, height.into())).unwrap();
            } else if validator.pool.senders.is_empty() {
                break;
            }
            for (proposer, list) in validator.pool.outgoing(validator.now) {
                let fate = fates.next().unwrap_or(0);
                validator.pool.delivered(proposer, fate != 7, validator.now);
                on_the_way.get_mut(fate).into_iter().for_each(|it| it.extend(list.clone()));
            }
            on_the_way.push_back(Vec::new());
            validator.run(on_the_way.pop_front().unwrap());
        }
        prop_assert_eq!(validator.chain.evm().world.account(developer(0)).nonce, 12);
        prop_assert_eq!((validator.pool.places.len(), validator.pool.bytes), (0, 0));
    }
}
