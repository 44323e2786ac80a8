use proptest::{collection::vec, prelude::*, sample::Index};

use super::*;
use crate::{
    app::{self, Json},
    codec,
    crypto::{Exponent, Hash},
    fixtures::{Chain, key, operator, seeded, transaction, v},
    types::{BatchId, Shares, ValidatorId, ValidatorSet},
};

const BATCH: BatchId = BatchId { height: 7, part: 0 };

/// A chain's key, dealt to a set.
struct Dealt {
    set: ValidatorSet,
    key: SealKey,
    committee: Committee,
}

impl Dealt {
    fn new(powers: &[u64], f: u64) -> Self {
        Self::in_epoch(0, powers, f)
    }

    fn in_epoch(epoch: u32, powers: &[u64], f: u64) -> Self {
        let (set, chain_id) = (Chain::validators(powers, f), Hash::of("test/chain", &0_u8));
        let dealer = Dealer::new(&operator(), &chain_id);
        let committee = Committee::new(chain_id, epoch, &set, dealer.deal(epoch, &set).unwrap());
        Self { set, key: SealKey { chain_id, key: dealer.public_key() }, committee }
    }

    fn seal(&self, transaction: &Transaction) -> Transaction {
        app::seal(transaction, &self.key, [3; 32]).unwrap()
    }

    fn holder(&self, index: u16) -> Holder {
        self.committee.holder(ValidatorId(index), &key(v(index))).unwrap()
    }

    fn shares(&self, index: u16, sealed: &[Transaction]) -> Shares {
        let points = sealed.iter().map(|it| ciphertext_of(it).unwrap()).collect();
        self.committee.share(&self.holder(index), BATCH, points)
    }

    fn keys(
        &self,
        by: impl IntoIterator<Item = u16>,
        sealed: &[Transaction],
    ) -> Option<Vec<Point>> {
        let verified = |index| self.committee.verify(&self.shares(index, sealed)).unwrap();
        self.committee.combine(&by.into_iter().map(verified).collect::<Vec<_>>(), sealed.len())
    }
}

fn any_transaction() -> impl Strategy<Value = Transaction> {
    (any::<(u64, u64)>(), 1..u64::MAX, vec(any::<u8>(), 0..600))
        .prop_map(|((fee, expiry), gas, body)| Transaction::new(fee, gas, expiry, body))
}

/// Powers with some common divisor, and any f that they tolerate.
fn any_set() -> impl Strategy<Value = (Vec<u64>, u64)> {
    (vec(1..4_u64, 1..7), prop_oneof![Just(1), 1..1000_u64], any::<Index>()).prop_map(
        |(powers, unit, f)| {
            let powers: Vec<u64> = powers.into_iter().map(|power| power * unit).collect();
            let most = (powers.iter().sum::<u64>() - 1) / 3;
            (powers, f.index(most as usize + 1) as u64)
        },
    )
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn exactly_the_validators_with_power_above_f_open_a_batch(
        (powers, f) in any_set(),
        chosen in any::<u8>(),
        contents in vec(any_transaction(), 1..4),
    ) {
        let dealt = Dealt::new(&powers, f);
        let sealed: Vec<Transaction> = contents.iter().map(|it| dealt.seal(it)).collect();
        let by: Vec<u16> = (0..powers.len() as u16).filter(|it| chosen >> it & 1 == 1).collect();
        let keys = dealt.keys(by.iter().rev().copied(), &sealed);
        prop_assert_eq!(keys.is_some(), dealt.set.has_correct(by.into_iter().collect()));
        for ((sealed, key), content) in sealed.iter().zip(keys.iter().flatten()).zip(contents) {
            prop_assert_eq!(check(&dealt.key.chain_id, sealed), Ok(()));
            prop_assert_eq!(open(sealed, key), Ok(content));
        }
    }

    #[test]
    fn no_bit_of_a_ciphertext_or_of_its_label_can_change(content in any_transaction(), bit in any::<Index>()) {
        let dealt = Dealt::new(&[1; 4], 1);
        let mut bytes = codec::encode(&(dealt.key.chain_id, dealt.seal(&content)));
        // Most bits are the ciphertext's, so half of the cases go to those before it.
        let span = if content.gas % 2 == 0 { bytes.len() } else { 32 + 28 + 128 };
        let bit = bit.index(8 * span);
        bytes[bit / 8] ^= 1 << (bit % 8);
        if let Ok((chain, altered)) = codec::decode::<(Hash, Transaction)>(&bytes) {
            prop_assert!(check(&chain, &altered).is_err());
        }
    }

    #[test]
    fn no_bit_of_a_validators_shares_can_change((powers, f) in any_set(), bit in any::<Index>()) {
        let dealt = Dealt::new(&powers, f);
        let mut bytes = codec::encode(&dealt.shares(0, &[0, 1].map(|it| dealt.seal(&transaction(it)))));
        let bit = bit.index(8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        if let Ok(altered) = codec::decode::<Shares>(&bytes) {
            prop_assert!(dealt.committee.verify(&altered).is_none());
        }
    }

    #[test]
    fn the_holder_itself_can_prove_no_false_share(places in any::<[Index; 2]>(), swaps in any::<bool>()) {
        let dealt = Dealt::new(&[3, 2, 2], 2);
        let mut shares = dealt.shares(0, &[0, 1, 2].map(|it| dealt.seal(&transaction(it))));
        let (honest, [a, b]) = (shares.clone(), places.map(|it| it.index(9)));
        if swaps { shares.shares.swap(a, b) } else { shares.shares[a] = shares.shares[b] }
        dealt.committee.prove(&dealt.holder(0), &mut shares);
        prop_assert_eq!(dealt.committee.verify(&shares).is_some(), a == b);
        prop_assert_eq!(shares == honest, a == b);
    }

    #[test]
    fn a_dealing_passes_only_with_its_own_key_and_threshold((powers, f) in any_set(), place in any::<Index>()) {
        let (set, dealer) = (Chain::validators(&powers, f), Dealer::new(&operator(), &Hash::ZERO));
        let other_key = Dealer::new(&key(v(99)), &Hash::ZERO).public_key();
        let (key, mut dealing) = (dealer.public_key(), dealer.deal(1, &set).unwrap());
        prop_assert_eq!(check_dealing(&key, &set, &dealing), Ok(()));
        prop_assert!(check_dealing(&other_key, &set, &dealing).is_err());
        let stricter = ValidatorSet { faulty_power: f + powers.iter().min().unwrap(), ..set.clone() };
        prop_assert!(check_dealing(&key, &set, &dealer.deal(1, &stricter).unwrap()).is_err());
        place.get_mut(&mut dealing.key_shares).public = other_key;
        prop_assert!(check_dealing(&key, &set, &dealing).is_err());
    }

    #[test]
    fn the_size_of_a_ciphertext_tells_only_the_class(length in 0..=limits::TRANSACTION_BYTES) {
        let sealed = Dealt::new(&[1], 0).seal(&Transaction::new(9, 9, 9, vec![1; length]));
        let padded = sealed.body.len() - 148;
        prop_assert!(padded.is_power_of_two() && padded >= length.max(256) && padded < 2 * length.max(256));
        prop_assert_eq!((sealed.priority_fee, sealed.gas, sealed.body.len()), (0, 0, sealed_size(length)));
    }
}

#[test]
fn sealing_gives_the_documented_vectors() {
    let file: Json = serde_json::from_str(include_str!("../../docs/sealed-vectors.json")).unwrap();
    let vectors = file["vectors"].as_array().unwrap();
    assert_eq!(vectors.len(), 3);
    for vector in vectors {
        let text = |field: &str| vector[field].as_str().unwrap();
        let bytes = |field| hex::decode(text(field)).unwrap();
        let [fee, gas, expiry] =
            ["priority_fee", "gas", "expiry"].map(|it| text(it).parse().unwrap());
        let content = Transaction::new(fee, gas, expiry, bytes("body"));
        let key: SealKey = serde_json::from_value(vector.clone()).unwrap();
        let sealed = app::seal(&content, &key, bytes("randomness").try_into().unwrap()).unwrap();
        assert_eq!(codec::encode(&sealed), bytes("raw"));
        assert_eq!(sealed.hash().to_string(), text("hash"));
        assert_eq!(open(&sealed, &text("opening_key").parse().unwrap()), Ok(content));
    }
}

#[test]
fn every_epoch_opens_the_same_key_and_shares_of_two_epochs_do_not_combine() {
    let [old, new] = [0, 1].map(|epoch| Dealt::in_epoch(epoch, &[1; 4], 1));
    let sealed = [old.seal(&transaction(0))];
    assert_eq!(old.keys([0, 1], &sealed), new.keys([2, 3], &sealed));
    let (stale, fresh) = (old.shares(0, &sealed), new.shares(1, &sealed));
    assert!(new.committee.verify(&Shares { epoch: 1, ..stale.clone() }).is_none());
    let mixed = [stale, fresh].map(|it| Decoded::trusting(&it).unwrap());
    assert_ne!(new.committee.combine(&mixed, 1), new.keys([0, 1], &sealed));
}

#[test]
fn a_validator_unmasks_only_its_own_key_shares_and_only_if_they_are_right() {
    let Dealt { set, key: SealKey { chain_id, .. }, committee } = Dealt::new(&[1; 4], 1);
    assert!(committee.holder(ValidatorId(0), &key(v(1))).is_none());
    assert!(committee.holder(ValidatorId(4), &key(v(4))).is_none());
    let mut dealing = Dealer::new(&operator(), &chain_id).deal(0, &set).unwrap();
    dealing.key_shares[2].masked = Exponent::from_bytes([0; 32]);
    let committee = Committee::new(chain_id, 0, &set, dealing);
    let holds = |index| committee.holder(ValidatorId(index), &key(v(index))).is_some();
    assert_eq!([1, 2].map(holds), [true, false]);
}

#[test]
fn powers_are_divided_by_their_common_divisor_and_never_rounded() {
    assert_eq!(key_share_counts(&[2000, 1000, 1000], 999), Ok((vec![2, 1, 1], 1)));
    assert_eq!(key_share_counts(&[2000, 1000, 1000], 1000), Ok((vec![2, 1, 1], 2)));
    assert_eq!(key_share_counts(&[255, 1], 85).map(|it| it.1), Ok(86));
    assert_eq!(key_share_counts(&[256, 1], 0), Err(DealingError::TooManyShares(257)));
}

#[test]
fn points_that_no_correct_client_sends_open_without_a_panic() {
    let dealt = Dealt::new(&[1; 4], 1);
    let [identity, no_point] =
        [0, 0xff].map(|byte| Transaction::new(0, 0, 9, vec![byte; sealed_size(0)]));
    let honest = dealt.seal(&transaction(0));
    let keys = dealt.keys([0, 3], &[identity, honest.clone(), no_point.clone()]).unwrap();
    assert_eq!([keys[0], keys[2]], [Point::from_bytes([0; 32]); 2]);
    assert_eq!(open(&honest, &keys[1]), Ok(transaction(0)));
    assert_eq!(open(&no_point, &keys[2]), Err(SealError::Plaintext));
}

#[test]
fn nothing_is_sealed_that_could_not_run_or_under_a_key_that_hides_nothing() {
    let SealKey { chain_id, key } = Dealt::new(&[1], 0).key;
    let refusal = |content: Transaction, key| {
        app::seal(&content, &SealKey { chain_id, key }, [0; 32]).unwrap_err().to_string()
    };
    assert!(refusal(Transaction::new(0, 0, 9, ""), key).contains("gas"));
    assert!(
        refusal(Transaction::new(0, 1, 9, vec![0; limits::TRANSACTION_BYTES + 1]), key)
            .contains("limit")
    );
    assert!(refusal(transaction(0), Point::from_bytes([0; 32])).contains("identity"));
}
