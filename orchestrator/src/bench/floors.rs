//! What this machine's cryptography costs. Each time is the best of many short tries, since a slow
//! one would flatter whatever is compared with it.

use std::{hint::black_box, time::Instant};

use amp::crypto::{self, ExpandedKey, Hash, PublicKey, SecretKey, Signature};

const TRIES: usize = 40;
/// The ledger's generated load has this many senders, and a batch is cheaper for having few.
const SENDERS: u8 = 16;
const BATCH: usize = 512;

fn seconds_each(count: usize, work: impl Fn()) -> f64 {
    let time = |_| {
        let began = Instant::now();
        work();
        began.elapsed().as_secs_f64() / count as f64
    };
    (0..TRIES).map(time).fold(f64::INFINITY, f64::min)
}

/// The seconds that one signing takes, and one verification.
pub fn signature() -> (f64, f64) {
    const COUNT: usize = 16;
    let (key, digest) = (SecretKey::from_seed([1; 32]), Hash::digest("amp/bench", &[]));
    let (public, signature) = (ExpandedKey::new(&key.public()), key.sign_digest(&digest));
    let sign = |_| _ = black_box(key.sign_digest(black_box(&digest)));
    let verify =
        |_| _ = black_box(public.as_ref().map(|it| it.verifies(black_box(&digest), &signature)));
    (
        seconds_each(COUNT, || (0..COUNT).for_each(sign)),
        seconds_each(COUNT, || (0..COUNT).for_each(verify)),
    )
}

/// The seconds that one client's signature takes to verify in a batch.
pub fn batched_signature() -> f64 {
    let keys: Vec<SecretKey> = (0..SENDERS).map(|seed| SecretKey::from_seed([seed; 32])).collect();
    let signed = |(number, key): (usize, &SecretKey)| {
        let digest = Hash::digest("amp/bench", &number.to_le_bytes());
        (key.public(), digest, key.sign_digest(&digest))
    };
    let batch: Vec<(PublicKey, Hash, Signature)> =
        (0..BATCH).zip(keys.iter().cycle()).map(signed).collect();
    seconds_each(BATCH, || _ = black_box(crypto::verify_batch(black_box(&batch))))
}
