use alloy_consensus::{TxEip2930, TxLegacy};
use alloy_primitives::TxKind;
use proptest::prelude::*;

use super::*;
use crate::{
    accounts::DEVELOPERS,
    fixtures::{ORDER, developer, pay, payment, rules, seeded, sign},
};

fn verdict(envelope: &Transaction) -> Result<Address, Invalid> {
    SignedTransaction::unwrap(envelope, &rules())?.recover_sender()
}

#[test]
fn each_of_the_three_types_is_taken_and_sorted_by_its_tip() {
    let (to, gas_price, gas_limit) = (TxKind::Call(developer(1)), 1_000_000_007, 21_000);
    let legacy = |chain_id| TxLegacy { chain_id, to, gas_price, gas_limit, ..Default::default() };
    let listed = TxEip2930 { chain_id: 31_337, to, gas_price, gas_limit, ..Default::default() };
    for signed in [
        SignedTransaction::sign(legacy(Some(31_337)), &DEVELOPERS[0]),
        SignedTransaction::sign(legacy(None), &DEVELOPERS[0]),
        SignedTransaction::sign(listed, &DEVELOPERS[0]),
        sign(0, TxEip1559 { max_priority_fee_per_gas: 99, ..payment(0, 0, 7) }),
    ] {
        let envelope = signed.wrap(&rules(), 9);
        assert_eq!((envelope.priority_fee, verdict(&envelope)), (7 * 21_000, Ok(developer(0))));
    }
}

#[test]
fn what_no_state_would_run_is_refused_in_the_words_that_clients_know() {
    let good = || payment(0, 0, 1);
    let code = |length| TxEip1559 {
        to: TxKind::Create,
        input: vec![0; length].into(),
        gas_limit: 9_000_000,
        ..good()
    };
    for (unsigned, words) in [
        (TxEip1559 { chain_id: 1, ..good() }, "invalid chain id for signer: have 1 want 31337"),
        (TxEip1559 { gas_limit: 20_999, ..good() }, "intrinsic gas too low"),
        (TxEip1559 { gas_limit: 22_600, input: vec![1; 100].into(), ..good() }, "needed 25000"),
        (TxEip1559 { gas_limit: (1 << 24) + 1, ..good() }, "exceeds block gas limit"),
        (TxEip1559 { max_fee_per_gas: 5, ..good() }, "less than block base fee"),
        (TxEip1559 { max_priority_fee_per_gas: u128::MAX, ..good() }, "higher than max fee"),
        (TxEip1559 { nonce: u64::MAX, ..good() }, "nonce has max value"),
        (code(MAX_INITCODE_SIZE + 1), "max initcode size exceeded"),
        (code(limits::SIGNED_BYTES), "oversized data"),
    ] {
        let refusal = verdict(&sign(0, unsigned).wrap(&rules(), 9)).unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    for kind in [0, 3, 4] {
        assert_eq!(SignedTransaction::decode([kind, 0xc0].into()).err(), Some(Invalid::Type(kind)));
    }
}

#[test]
fn the_mirror_image_of_a_signature_is_refused() {
    let low = *pay(0, 0, 1).fields.signature();
    let high = Signature::new(low.r(), ORDER - low.s(), !low.v());
    let bytes = TxEnvelope::from(payment(0, 0, 1).into_signed(high)).encoded_2718();
    assert_eq!(verdict(&Transaction::new(21_000, 21_000, 9, bytes)), Err(Invalid::Signature));
}

#[test]
fn only_the_expiry_of_an_envelope_is_free() {
    let body = pay(0, 0, 2).bytes;
    let wrapped = |fee, gas, expiry| verdict(&Transaction::new(fee, gas, expiry, body.clone()));
    assert_eq!(wrapped(42_000, 21_000, 77), Ok(developer(0)));
    for (fee, gas) in [(42_001, 21_000), (41_999, 21_000), (42_000, 1), (84_000, 42_000)] {
        assert_eq!(wrapped(fee, gas, 9), Err(Invalid::Envelope { fee: 42_000, gas: 21_000 }));
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn changed_bytes_never_pass_for_the_senders(
        place: prop::sample::Index,
        removed in 0..3_usize,
        added in prop::collection::vec(any::<u8>(), 0..3),
    ) {
        let original = pay(0, 0, 2).wrap(&rules(), 9);
        let (mut body, start) = (original.body.to_vec(), place.index(original.body.len() + 1));
        body.splice(start..body.len().min(start + removed), added);
        let is_same = body == original.body;
        let sender = verdict(&Transaction::new(original.priority_fee, original.gas, 9, body));
        prop_assert_eq!(sender == Ok(developer(0)), is_same);
    }
}
