use proptest::{collection::vec, prelude::*, sample::select};
use serde_json::json;

use super::{order::TRANSFER_GAS, *};
use crate::{
    effect::Ordered,
    finalizer::Finalizer,
    fixtures::{Chain, application, first_value, seeded},
    types::Status,
};

const FUNDS: u64 = 1_000_000_000_000;

fn draft() -> Draft {
    Draft::new(Hash::ZERO, 100, 0)
}

fn compose(request: Json) -> Transaction {
    Ledger::new().compose(&request, &draft()).unwrap()
}

/// Coins and tokens.
fn holding(state: &dyn State, name: &str) -> (u64, u64) {
    let account = state.account(name).unwrap();
    (account["balance"].as_u64().unwrap(), account["tokens"].as_u64().unwrap())
}

#[test]
fn a_transfer_moves_coins_and_burns_its_fee() {
    let mut state = Ledger::new().genesis();
    let before = state.state_hash();
    state.execute(&compose(json!({"from": "alice", "to": "Bob", "amount": 10, "fee": 3}))).unwrap();
    assert_eq!(holding(&*state, "alice"), (FUNDS - 13, FUNDS));
    assert_eq!(holding(&*state, "bob"), (FUNDS + 10, FUNDS));
    assert_ne!(state.state_hash(), before);
}

#[test]
fn an_overdraft_costs_only_its_fee_and_an_unpayable_fee_costs_nothing() {
    let mut state = Ledger::new().genesis();
    for (amount, fee) in [(FUNDS, 1), (1, FUNDS)] {
        let transfer = compose(json!({"from": "alice", "to": "bob", "amount": amount, "fee": fee}));
        assert!(state.execute(&transfer).is_err());
        assert_eq!((holding(&*state, "alice").0, holding(&*state, "bob").0), (FUNDS - 1, FUNDS));
    }
}

#[test]
fn a_swap_gives_the_pools_price_and_fails_once_the_price_has_slipped() {
    let mut state = Ledger::new().genesis();
    let swap = |from: &str| {
        compose(json!({"from": from, "sell": "coin", "amount": 1_000_000, "min_out": 996_006}))
    };
    assert_eq!(state.execute(&swap("alice")).unwrap(), "received 996006");
    assert_eq!(holding(&*state, "alice"), (FUNDS - 1_000_000, FUNDS + 996_006));
    assert!(state.execute(&swap("bob")).unwrap_err().to_string().starts_with("slippage"));
    assert_eq!(holding(&*state, "bob"), (FUNDS, FUNDS));
}

#[test]
fn the_signature_covers_the_chain_the_fee_and_the_expiry_and_gas_is_fixed() {
    let (ledger, valid) =
        (Ledger::new(), compose(json!({"from": "alice", "to": "bob", "amount": 1})));
    let Transaction { priority_fee: fee, gas, expiry, ref body } = valid;
    assert_eq!(ledger.validate(&Hash::ZERO, &[valid.clone(), ledger.sample(&draft())]), Ok(()));
    assert!(ledger.validate(&valid.hash(), std::slice::from_ref(&valid)).is_err());
    for changed in [
        Transaction::new(fee + 1, gas, expiry, body.clone()),
        Transaction::new(fee, gas - 1, expiry, body.clone()),
        Transaction::new(fee, gas, expiry + 1, body.clone()),
        Transaction::new(fee, gas, expiry, [body, &[0][..]].concat()),
    ] {
        assert!(ledger.validate(&Hash::ZERO, &[valid.clone(), changed]).is_err());
    }
}

#[test]
fn a_crafted_signature_that_a_proposer_accepts_cannot_spoil_its_payload() {
    // A small-order key and commitment with a zero scalar, on which Ed25519 rules disagree.
    let mut signature = [0_u8; 64];
    signature[..32].fill(0xff);
    (signature[0], signature[31]) = (0xec, 0x7f);
    let (ledger, from) = (Ledger::new(), PublicKey::from_bytes([0; 32]));
    for nonce in 0..16 {
        let order = Order { from, nonce, action: Action::Transfer { to: from, amount: 1 } };
        let crafted = Transaction::new(0, TRANSFER_GAS, 9, codec::encode(&(order, signature)));
        assert_eq!(ledger.validate(&Hash::ZERO, std::slice::from_ref(&crafted)), Ok(()));
        assert_eq!(ledger.validate(&Hash::ZERO, &[ledger.sample(&draft()), crafted]), Ok(()));
    }
}

#[test]
fn a_request_that_is_neither_a_transfer_nor_a_swap_is_rejected_with_its_cause() {
    for (request, cause) in [
        (json!({"from": "nobody", "to": "bob", "amount": 1}), "no account is named"),
        (json!({"from": "alice", "to": "nobody", "amount": 1}), "no account is named"),
        (json!({"from": "alice", "to": "bob", "sell": "coin", "amount": 1}), "give `to`"),
        (json!({"from": "alice", "to": "bob", "amount": 1, "feee": 1}), "unknown field"),
    ] {
        let rejection = Ledger::new().compose(&request, &draft()).unwrap_err().to_string();
        assert!(rejection.contains(cause), "{rejection}");
    }
}

#[test]
fn one_senders_transfers_run_in_fee_order_and_neither_a_replay_nor_an_expired_one_runs() {
    let transfer = |nonce: u64, fee: u64, expiry: u64| {
        compose(json!({
            "from": "alice", "to": "bob", "amount": 5, "nonce": nonce, "fee": fee, "expiry": expiry,
        }))
    };
    let members = [transfer(0, 2, 9), transfer(1, 3, 9), transfer(0, 2, 9), transfer(2, 1, 0)];
    let payload = Chain::new().payload_of(0, 0, &members);
    let mut finalizer = Finalizer::new(application("ledger"));
    let ordered = Ordered {
        snapshot: None,
        height: 1,
        value: first_value().id(),
        stamp: None,
        payloads: vec![payload.id()],
        keys: Vec::new(),
    };
    let (block, _) = finalizer.finalize(ordered, &[payload]);
    let outcomes: Vec<_> = block.receipts.iter().map(|it| (it.priority_fee, it.status)).collect();
    assert_eq!(
        outcomes,
        [(3, Status::Ok), (2, Status::Ok), (2, Status::Duplicate), (1, Status::Expired)]
    );
    assert_eq!(finalizer.account("alice").unwrap()["balance"], FUNDS - 15);
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn only_fees_change_the_supply_and_the_pools_product_never_falls(
        orders in vec((
            0..3_usize,
            0..5_usize,
            prop_oneof![0..FUNDS, select(vec![0, 1, FUNDS, u64::MAX])],
            select(vec![0, 0, 7, FUNDS / 2, u64::MAX]),
        ), 20),
    ) {
        let (ledger, names) = (Ledger::new(), ["alice", "bob", "carol", "pool"]);
        let mut state = ledger.genesis();
        let measure = |state: &dyn State| {
            let all = names.map(|name| holding(state, name));
            let (coins, tokens) = all.iter().fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
            (coins, tokens, u128::from(all[3].0) * u128::from(all[3].1))
        };
        for (from, kind, amount, fee) in orders {
            let mut request = json!({"from": names[from], "amount": amount, "fee": fee});
            match kind {
                3 => request["sell"] = json!("coin"),
                4 => request["sell"] = json!("token"),
                to => request["to"] = json!(names[to]),
            }
            let burnt = if fee <= holding(&*state, names[from]).0 { fee } else { 0 };
            let before = measure(&*state);
            let _ = state.execute(&ledger.compose(&request, &draft()).unwrap());
            let after = measure(&*state);
            prop_assert_eq!((after.0 + burnt, after.1), (before.0, before.1));
            prop_assert!(after.2 >= before.2);
        }
    }
}
