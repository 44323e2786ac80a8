//! Signs shares that would open the ciphertexts to something else, in place of its own.

use std::sync::Arc;

use amp::{
    crypto::Point,
    effect::Refusal,
    gossip::Message,
    types::{Role, Shares, SignedShares},
};
use strum::{VariantArray, VariantNames};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: <Lie as VariantNames>::VARIANTS,
    provokes: Some(Refusal::FalseShares),
    needs_sealing: true,
    ..Spec::new("false-shares", Role::Validator, |options| {
        Box::new(FalseShares { how: options.how.as_deref().and_then(|how| how.parse().ok()) })
    })
};

#[derive(Clone, Copy, strum::EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Lie {
    All,
    /// Only the last share is false, which a check of a sample would miss.
    One,
    /// Two shares trade places, which a check of their plain sum would miss.
    Swapped,
    NoPoint,
}

impl Lie {
    fn tell(self, Shares { ciphertexts, shares, .. }: &mut Shares) {
        let (wrong, last) = (ciphertexts[0], shares.len() - 1);
        match self {
            Self::All => shares.fill(wrong),
            Self::Swapped if shares[0] != shares[last] => shares.swap(0, last),
            Self::One | Self::Swapped => shares[last] = wrong,
            Self::NoPoint => shares[last] = Point::from_bytes([0xff; 32]),
        }
    }
}

struct FalseShares {
    how: Option<Lie>,
}

impl FalseShares {
    /// Replaces `signed` if it is this validator's. The proof is made as if the lie were true.
    fn falsify(&self, signed: &mut SignedShares, context: &AdversaryContext) -> Option<()> {
        let committee = context.epochs.get(signed.epoch)?.committee.as_ref()?;
        let is_own = signed.validator == context.me() && committee.has_form(signed);
        let holder = is_own.then(|| committee.holder(context.me(), &context.identity.key))??;
        let (mut shares, lies) = (signed.statement.clone(), <Lie as VariantArray>::VARIANTS);
        self.how.unwrap_or(lies[shares.batch.height as usize % lies.len()]).tell(&mut shares);
        committee.prove(&holder, &mut shares);
        *signed = Arc::new(context.identity.key.sign(&context.genesis().chain_id, shares));
        Some(())
    }
}

impl Adversary for FalseShares {
    fn send(&mut self, Outgoing { to, mut message }: Outgoing, context: &mut AdversaryContext) {
        let all: &mut [SignedShares] = match &mut message {
            Message::Shares(one) => std::slice::from_mut(one),
            Message::HeldShares(all) => all,
            _ => &mut [],
        };
        match all.iter_mut().filter_map(|it| self.falsify(it, context)).count() {
            0 => context.send(to, message),
            _ => context.send_byzantine(to, message),
        }
    }
}
