//! What this machine's cryptography costs. Each time is the best of many short tries, since a slow
//! one would flatter whatever is compared with it.

use std::{hint::black_box, time::Instant};

use amp::{
    app::{self, SealKey},
    crypto::{
        self, Claim, ExpandedKey, Hash, Point, PublicKey, SecretKey, Signature, SignatureRule,
    },
    sealing::{self, Committee, Dealer, Decoded},
    types::{BatchId, Member, Shares, Transaction, ValidatorId, ValidatorSet},
};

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

/// The seconds that one signing takes, and one verification on its own.
pub fn signature() -> (f64, f64) {
    const COUNT: usize = 16;
    let (key, digest) = (SecretKey::from_seed([1; 32]), Hash::digest("amp/bench", &[]));
    let signature = key.sign_digest(&digest);
    let claim = ExpandedKey::new(&key.public()).map(|key| Claim { key, digest, signature });
    let sign = |_| _ = black_box(key.sign_digest(black_box(&digest)));
    let verify =
        |_| _ = black_box(black_box(&claim).as_ref().map(|it| SignatureRule::Strict.holds(it)));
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

/// The seconds that it takes to recover the sender of a transfer of ether, and to run it in revm.
#[cfg(feature = "evm")]
pub fn evm_transfer() -> Option<(f64, f64)> {
    const COUNT: usize = 256;
    let transfers = amp_evm::floors::Transfers::new(COUNT);
    (transfers.recover() == COUNT && transfers.execute() == COUNT).then(|| {
        (
            seconds_each(COUNT, || _ = black_box(transfers.recover())),
            seconds_each(COUNT, || _ = black_box(transfers.execute())),
        )
    })
}

/// The seconds that each step takes for one sealed transaction of a batch.
#[derive(serde::Serialize)]
pub struct SealingCosts {
    pub seal: f64,
    pub check: f64,
    pub share: f64,
    /// To verify the shares of f others, combine them with one's own, and decrypt.
    pub open: f64,
}

/// For `n` validators of equal power, and the largest f.
pub fn sealing(n: u8) -> Option<SealingCosts> {
    let (chain, batch) = (Hash::ZERO, BatchId { height: 1, part: 0 });
    let keys: Vec<SecretKey> = (0..=n).map(|seed| SecretKey::from_seed([seed; 32])).collect();
    let ids = || (0..n.into()).map(ValidatorId).zip(&keys);
    let members = ids().map(|(id, key)| Member { id, key: key.public(), power: 1 }).collect();
    let set = ValidatorSet { faulty_power: u64::from(n - 1) / 3, members };
    let dealer = Dealer::new(keys.last()?, &chain);
    let committee = Committee::new(chain, 0, &set, dealer.deal(0, &set).ok()?);
    let key = SealKey::new(chain, dealer.public_key());
    let seal = |fee: usize| app::seal(&Transaction::new(fee as u64, 1, 9, ""), &key, [0; 32]).ok();
    let sealed: Vec<Transaction> = (0..BATCH).map(seal).collect::<Option<_>>()?;
    let points: Vec<Point> = sealed.iter().filter_map(sealing::ciphertext_of).collect();
    let holders: Vec<_> =
        ids().take(committee.threshold).filter_map(|(id, key)| committee.holder(id, key)).collect();
    let shares: Vec<Shares> =
        holders.iter().map(|it| committee.share(it, batch, points.clone())).collect();
    let open = || {
        let others = shares[1..].iter().map(|it| committee.verify(it));
        let all: Vec<Decoded> =
            others.chain([Decoded::trusting(&shares[0])]).collect::<Option<_>>()?;
        let keys = committee.combine(&all, BATCH)?;
        sealed
            .iter()
            .zip(&keys)
            .map(|(it, key)| sealing::open(it, key).ok())
            .collect::<Option<Vec<_>>>()
    };
    const FEW: usize = 32;
    open().map(|_| SealingCosts {
        seal: seconds_each(FEW, || (0..FEW).for_each(|it| _ = black_box(seal(it)))),
        check: seconds_each(FEW, || {
            sealed[..FEW].iter().for_each(|it| _ = black_box(sealing::check(&chain, it)))
        }),
        share: seconds_each(BATCH, || {
            _ = black_box(committee.share(&holders[0], batch, points.clone()))
        }),
        open: seconds_each(BATCH, || _ = black_box(open())),
    })
}
