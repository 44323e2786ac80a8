//! A proposer that adds ciphertexts of its own to its payloads. Their proofs hold, and they open to
//! nothing that may run.

use amp::{
    app::SealKey,
    sealing,
    types::{Role, Transaction},
};
use rand::{Rng, RngExt, seq::IndexedRandom};
use strum::{VariantArray, VariantNames};

use super::{Adversary, AdversaryContext, Spec, rate::RateLimiter};

pub const SPEC: Spec = Spec {
    takes: &["how", "rate"],
    variants: <Garbage as VariantNames>::VARIANTS,
    needs_sealing: true,
    ..Spec::new("seal-garbage", Role::Proposer, |options| {
        let how = options.how.as_deref().and_then(|how| how.parse().ok());
        Box::new(SealGarbage { how, limiter: RateLimiter::new(options.rate.unwrap_or(20)) })
    })
};

/// The heights for which its ciphertexts may run.
const LIFETIME: u64 = 1000;

#[derive(Clone, Copy, strum::EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Garbage {
    Noise,
    /// A valid transaction, followed by something else than zeros.
    BadPadding,
    NoGas,
    /// A transaction whose fee was changed after it was made, which the ledger's signature shows.
    Altered,
}

impl Garbage {
    fn plaintext(self, mut valid: Transaction, context: &mut AdversaryContext) -> Vec<u8> {
        match self {
            Self::NoGas => valid.gas = 0,
            Self::Altered => valid.priority_fee += 1,
            Self::Noise | Self::BadPadding => {}
        }
        let mut plaintext = sealing::plaintext_of(&valid);
        match (self, plaintext.as_mut_slice()) {
            (Self::Noise, all) => context.rng.fill_bytes(all),
            (Self::BadPadding, [.., last]) => *last ^= 1,
            _ => {}
        }
        plaintext
    }
}

struct SealGarbage {
    how: Option<Garbage>,
    limiter: RateLimiter,
}

impl SealGarbage {
    fn ciphertext(&self, context: &mut AdversaryContext) -> Option<Transaction> {
        let how = self.how.or(<Garbage as VariantArray>::VARIANTS.choose(context.rng).copied())?;
        let (nonce, expiry) = (context.rng.random(), context.position.0 + LIFETIME);
        let plaintext = how.plaintext(context.transaction(nonce, expiry), context);
        SealKey::of(context.genesis())?.encrypt(&plaintext, expiry, &context.rng.random()).ok()
    }
}

impl Adversary for SealGarbage {
    fn tick(&mut self, context: &mut AdversaryContext) {
        for _ in 0..self.limiter.due() {
            if let Some(ciphertext) = self.ciphertext(context) {
                context.submitted.push(ciphertext);
                context.record_hit();
            }
        }
    }
}
