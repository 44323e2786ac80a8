//! What the cryptography of sealed transactions is given by clients, peers and files.
#![no_main]

use std::sync::LazyLock;

use amp::{
    crypto::{Hash, Point, SecretKey},
    sealing::{self, Committee, Dealer},
    types::{Dealing, Member, Shares, Transaction, ValidatorId, ValidatorSet},
};

static SET: LazyLock<ValidatorSet> = LazyLock::new(|| {
    let member = |index: u8| Member {
        id: ValidatorId(index.into()),
        key: SecretKey::from_seed([index; 32]).public(),
        power: 1 + u64::from(index % 2),
    };
    ValidatorSet { faulty_power: 1, members: (0..3).map(member).collect() }
});
static DEALER: LazyLock<Dealer> =
    LazyLock::new(|| Dealer::new(&SecretKey::from_seed([9; 32]), &Hash::ZERO));
static DEALING: LazyLock<Dealing> =
    LazyLock::new(|| DEALER.deal(0, &SET).expect("the set is small"));

fn committee(dealing: Dealing) -> Committee {
    Committee::new(Hash::ZERO, 0, &SET, dealing)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((kind, rest)) = bytes.split_first() else { return };
    match kind % 4 {
        // The input is padded to a size class, which a fuzzer would seldom hit.
        0 => {
            let mut body = rest.to_vec();
            body.resize(sealing::sealed_size(rest.len() / 2), 0);
            let _ = sealing::check(&Hash::ZERO, &Transaction::new(0, 0, 9, body));
        }
        // A stream cipher undoes itself, so the input becomes the plaintext.
        1 => {
            let (key, length) = (Point::from_bytes([1; 32]), sealing::sealed_size(0));
            let mut plaintext = rest.to_vec();
            plaintext.resize(length - 128, 0);
            let body = [vec![0; 128], sealing::apply_stream(&key, &plaintext)].concat();
            if let Ok(content) = sealing::open(&Transaction::new(0, 0, 9, body), &key) {
                assert_eq!(sealing::plaintext_of(&content), plaintext);
            }
        }
        2 => {
            let Some(shares) = amp_fuzz::round_trip::<Shares>(rest) else { return };
            assert!(committee(DEALING.clone()).verify(&shares).is_none(), "a proof was forged");
        }
        _ => {
            let Some(dealing) = amp_fuzz::round_trip::<Dealing>(rest) else { return };
            let _ = sealing::check_dealing(&DEALER.public_key(), &SET, &dealing);
            let _ = committee(dealing).holder(ValidatorId(1), &SecretKey::from_seed([1; 32]));
        }
    }
});
