use proptest::{collection::vec, prelude::*, test_runner::TestRunner};

use super::*;
use crate::{
    crypto::{Hash, PayloadId},
    fixtures::{Chain, first_value, hostile, id, seeded, transaction},
    gossip::Message,
    limits,
    types::*,
};

/// Every value decodes to itself, and whatever else decodes has no other encoding.
fn assert_canonical<T>(values: impl Strategy<Value = T> + 'static)
where
    T: BorshSerialize + BorshDeserialize + PartialEq + std::fmt::Debug + 'static,
{
    let values = values.boxed();
    let damaged = hostile::mutated(values.clone().prop_map(|it| encode(&it)));
    let cases = (values, damaged, vec(any::<u8>(), 0..200), vec(0..3_u8, 0..200));
    let outcome = TestRunner::new(seeded(200)).run(&cases, |(value, damaged, noise, small)| {
        prop_assert_eq!(decode::<T>(&encode(&value)).unwrap(), value);
        for bytes in [damaged, noise, small] {
            if let Ok(decoded) = decode::<T>(&bytes) {
                prop_assert_eq!(encode(&decoded), bytes);
            }
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn messages_are_canonical() {
    assert_canonical(hostile::message(&Chain::new()));
    assert_canonical(hostile::message(&Chain::sealed()));
}

#[test]
fn certificates_decisions_and_evidence_are_canonical() {
    let chain = Chain::new();
    assert_canonical(hostile::certificate(&chain));
    assert_canonical(hostile::decision(&chain));
    assert_canonical(hostile::evidence(&chain));
}

#[test]
fn wal_entries_are_canonical() {
    let chain = Chain::new();
    let event = prop_oneof![
        hostile::consensus(&chain).prop_map(WalEvent::Heard),
        hostile::consensus(&chain).prop_map(WalEvent::Signed),
        any::<Round>().prop_map(|round| WalEvent::TimedOut(round, Step::Prevote)),
    ];
    assert_canonical(
        (any::<Height>(), event).prop_map(|(height, event)| WalEntry { height, event }),
    );
}

#[test]
fn payload_and_proposer_records_are_canonical() {
    let parts = || (hostile::payload(&Chain::new()), any::<Height>(), 0..3);
    assert_canonical(parts().prop_map(|(payload, height, kind)| match kind {
        0 => PayloadRecord::Held(payload),
        1 => PayloadRecord::Pending { header: payload.header.statement, height },
        _ => PayloadRecord::Aged { ids: vec![payload.id()], height },
    }));
    assert_canonical(parts().prop_map(|(payload, height, kind)| match kind {
        0 => ProposerRecord::Accepted(payload.transactions().unwrap()),
        1 => ProposerRecord::Cut { id: payload.id(), count: 2, height },
        _ => ProposerRecord::Ordered { ids: vec![payload.id()], height },
    }));
}

#[test]
fn blocks_are_canonical() {
    assert_canonical((any::<(Height, Option<(u32, u64)>)>(), vec(any::<String>(), 0..3)).prop_map(
        |((height, stamp), notes)| {
            let stamp = stamp.map(|(epoch, time_ms)| Stamp { epoch, time_ms });
            let (hash, value, status) = (transaction(0).hash(), first_value().id(), Status::Failed);
            let receipt = |note| Receipt {
                hash,
                payload: 0,
                priority_fee: 1,
                gas: 2,
                status,
                is_sealed: height % 2 == 0,
                note,
            };
            let (payloads, receipts) = (vec![id(1)], notes.into_iter().map(receipt).collect());
            Block { height, parent: hash, value, state_hash: Hash::ZERO, stamp, payloads, receipts }
        },
    ));
}

fn unanimous(signers: u16, ids: u32) -> Certificate {
    let ids: Vec<PayloadId> = (0..ids).map(id).collect();
    let votes: Vec<(u16, &[PayloadId])> = (0..signers).map(|by| (by, &ids[..])).collect();
    Chain::new().certificate((1, 0), first_value().id(), &votes)
}

#[test]
fn a_further_vote_costs_a_certificate_one_bit_for_each_id() {
    let size = |signers: u16| encode(&unanimous(signers, 800)).len();
    let report = encode(&Chain::new().report()).len();
    assert_eq!((report, size(4) - size(3)), (23, 2 + 64 + 64 + report + 800 / 8));
}

#[test]
fn a_value_does_not_grow_with_the_chain_before_it() {
    let history = Chain::new().history(&[&[][..]; 5]);
    assert_eq!(encode(&history[1].value).len(), encode(&history[4].value).len());
    assert_ne!(history[1].value.id(), history[4].value.id());
}

#[test]
fn a_certificate_past_the_limits_does_not_decode() {
    let (signers, ids) = (limits::VALIDATORS as u16, limits::EXTENSION_IDS as u32);
    let decodes = |(signers, ids)| decode::<Certificate>(&encode(&unanimous(signers, ids))).is_ok();
    let cases = [(signers, 1), (signers + 1, 1), (1, ids), (1, ids + 1)];
    assert_eq!(cases.map(decodes), [true, false, true, false]);
}

#[test]
fn an_answer_of_decisions_may_cross_the_size_limit_only_with_its_last() {
    // Each bit on the wire unpacks to a whole id, so a small frame can stand for a lot of memory.
    let heavy =
        Decision { value: first_value(), commit: unanimous(9, limits::EXTENSION_IDS as u32) };
    assert!((limits::SYNC_BYTES / 2..limits::SYNC_BYTES).contains(&heavy.weight()));
    let decodes = |count: usize| {
        decode::<Message>(&encode(&Message::Decisions(vec![heavy.clone(); count]))).is_ok()
    };
    assert_eq!([2, 3].map(decodes), [true, false]);
}

#[test]
fn a_transaction_is_named_by_the_sha_256_of_its_encoding() {
    let transaction = Transaction::new(1, 2, 3, &b"abc"[..]);
    let encoding = "01000000000000000200000000000000030000000000000003000000616263";
    assert_eq!(hex::encode(encode(&transaction)), encoding);
    // From `xxd -r -p | sha256sum`.
    let digest = "94e0bcfc2907d93316f67d1c1d4b5c100a184fbf6c95938584c00aab9a6057b0";
    assert_eq!(transaction.hash().to_string(), digest);
}
