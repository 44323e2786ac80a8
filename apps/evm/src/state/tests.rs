use alloy_consensus::TxEip1559;
use amp::app::{Application, Draft};
use proptest::prelude::*;

use super::*;
use crate::{
    amount::ether,
    fixtures::{Chain, developer, pay, payment, rules, seeded, sign},
    transaction::SignedTransaction,
};

fn usual() -> Chain {
    Chain::new(json!({}))
}

fn ran(chain: &Chain) -> Vec<B256> {
    chain.evm().head.transactions.iter().map(|it| it.hash).collect()
}

/// Stored chains begin with this block, so a change to it needs a setting that keeps the old one.
#[test]
fn the_usual_genesis_stays_as_it_is() {
    let hash = "0x8273fed6fc7a5984443955f39c73c6eadc65bca3efb9b16d5889532b4f07a894";
    assert_eq!(usual().evm().head.hash.to_string(), hash);
}

#[test]
fn a_parked_transaction_runs_right_after_its_predecessor_and_gets_its_own_outcome() {
    let mut chain = usual();
    let all = [pay(0, 2, 9), pay(1, 0, 8), pay(0, 1, 7), pay(2, 0, 6), pay(0, 0, 5), pay(3, 0, 4)];
    let outcomes = chain.run_signed(&all);
    assert_eq!(ran(&chain), [1, 3, 4, 2, 0, 5].map(|it| all[it].hash()));
    assert_eq!(outcomes[0], Ok(format!("{} used 21000 gas", all[0].hash())));
}

#[test]
fn a_bid_that_cannot_be_paid_buys_no_place_and_costs_nothing() {
    let mut chain = usual();
    let bid = sign(0, TxEip1559 { value: ether(20_000), ..payment(0, 1, 1000) });
    let all = [bid, pay(0, 2, 999), pay(1, 0, 5), pay(0, 0, 1)];
    let outcomes = chain.run_signed(&all);
    assert_eq!(ran(&chain), [all[2].hash(), all[3].hash()]);
    assert!(outcomes[0].as_ref().unwrap_err().starts_with("skipped: insufficient funds"));
    assert_eq!(outcomes[1], Err("skipped: nonce too high: next nonce 1, tx nonce 2".into()));
}

#[test]
fn a_copy_in_another_envelope_does_not_run_again() {
    let (mut chain, signed) = (usual(), pay(0, 0, 1));
    let outcomes = chain.run(vec![signed.wrap(&rules(), 9), signed.wrap(&rules(), 10)]);
    let too_low = Err("skipped: nonce too low: next nonce 1, tx nonce 0".into());
    assert_eq!((&outcomes[1], ran(&chain)), (&too_low, vec![signed.hash()]));
    assert_eq!(chain.run(vec![signed.wrap(&rules(), 11)]), [too_low]);
}

#[test]
fn a_full_block_skips_what_does_not_fit() {
    let mut chain = Chain::new(json!({"gas_limit": 1_000_000}));
    let outcomes = chain.run_signed(&(0..50).map(|it| pay(0, it, 1)).collect::<Vec<_>>());
    assert_eq!((ran(&chain).len(), chain.evm().head.header.gas_used), (47, 47 * 21_000));
    assert_eq!(outcomes[47], Err("skipped: gas limit reached: the block is full".into()));
}

#[test]
fn a_contract_reads_the_block_and_a_snapshot_keeps_what_it_can_read() {
    // Stores TIMESTAMP at 0, and BLOCKHASH(NUMBER - 256) at 1.
    let mut chain =
        Chain::new(json!({"accounts": {"dev1": {"code": "0x425f55610100430340600155"}}}));
    let hashes: Vec<B256> =
        (1..=300).map(|_| (chain.run(vec![]), chain.evm().head.hash).1).collect();
    chain.state = chain.app.restore(&chain.state.snapshot().unwrap().into_bytes()).unwrap();
    chain.run_signed(&[sign(0, TxEip1559 { gas_limit: 99_000, ..payment(0, 0, 1) })]);
    let stored = [0, 1].map(|key| chain.evm().world.slot((developer(1), U256::from(key))));
    assert_eq!(stored, [U256::from(301), hashes[301 - 256 - 1].into()]);
}

#[test]
fn a_snapshot_that_is_cut_short_or_of_a_later_version_is_refused() {
    let (chain, mut bytes) = (usual(), usual().state.snapshot().unwrap().into_bytes());
    assert!(chain.app.restore(&bytes[..bytes.len() - 1]).is_err());
    bytes[0] += 1;
    assert!(chain.app.restore(&bytes).err().unwrap().to_string().contains("version"));
}

#[test]
fn the_load_succeeds_and_takes_up_its_nonces_again_after_a_loss() {
    let (mut chain, mut number) = (usual(), 0);
    let mut load = chain.app.workload().unwrap();
    let mut height = |chain: &mut Chain, is_lost: bool| {
        let head = chain.evm().head.number();
        load.observe(head, &chain.state.account(load::WATCHED_ACCOUNT).unwrap());
        let next = |kind| {
            let mut draft = Draft::new(Hash::ZERO, head + 2, number);
            (draft.proposers, number) = (64, number + 1);
            load.next(kind, &draft)
        };
        let all = ["transfer", "erc20", "swap", "swap"].map(next).to_vec();
        chain.run(if is_lost { Vec::new() } else { all }).iter().filter(|it| it.is_ok()).count()
    };
    let succeeded = [false, true, false, false, false].map(|is_lost| height(&mut chain, is_lost));
    assert_eq!(succeeded, [4, 0, 0, 4, 4]);
}

#[test]
fn each_invariant_notices_its_breach() {
    let mut chain = usual();
    chain.run_signed(&[pay(0, 0, 9), pay(1, 0, 8), pay(0, 0, 7)]);
    let breach = |spoil: &dyn Fn(&mut Step, &mut Block)| {
        let (mut state, mut head) = (chain.evm().clone(), Block::clone(&chain.evm().head));
        spoil(state.step.as_mut().unwrap(), &mut head);
        state.head = head.into();
        state.check_invariants().unwrap_err().to_string()
    };
    let first = developer(0);
    let overtake = |step: &mut Step, block: &mut Block| {
        step.places.reverse();
        block.transactions.reverse();
    };
    assert!(breach(&overtake).contains("was overtaken"));
    assert!(breach(&|step, _| step.sorted[0].priority_fee += 1).contains("did not sign"));
    assert!(
        breach(&|step, _| step.replaced.accounts.get_mut(&first).unwrap().nonce = 1)
            .contains("out of the order")
    );
    assert!(breach(&|step, _| step.skipped[0].nonce = 1).contains("though its nonce was due"));
    assert!(breach(&|_, block| block.header.gas_used += 1).contains("wei became"));
}

proptest! {
    #![proptest_config(seeded(24))]

    /// `Chain::run` checks the invariants too.
    #[test]
    fn every_unbroken_run_of_nonces_is_included_and_a_snapshot_goes_on_alike(
        blocks in prop::collection::vec(prop::collection::vec((0..3_usize, 0..5_u64, 0..9_u128), 0..12), 1..3),
    ) {
        let (mut chain, mut restarted) = (usual(), usual());
        for block in blocks {
            let nonces = |chain: &Chain| [0, 1, 2].map(|it| chain.evm().world.account(developer(it)).nonce);
            let mut due = nonces(&chain);
            for (sender, due) in due.iter_mut().enumerate() {
                while block.iter().any(|it| (it.0, it.1) == (sender, *due)) {
                    *due += 1;
                }
            }
            let signed: Vec<SignedTransaction> = block.iter().map(|it| pay(it.0, it.1, it.2)).collect();
            restarted.state = chain.app.restore(&chain.state.snapshot().unwrap().into_bytes()).unwrap();
            prop_assert_eq!(chain.run_signed(&signed), restarted.run_signed(&signed));
            prop_assert_eq!((nonces(&chain), chain.state.state_hash()), (due, restarted.state.state_hash()));
        }
    }
}
