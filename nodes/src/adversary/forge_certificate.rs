//! As assembler, proposes a certificate that validCommit must turn down.

use std::str::FromStr;

use amp::{
    crypto::ValueId,
    effect::Refusal,
    types::{Certificate, Endorsement, Role, Vote, VoteKind},
};
use strum::{VariantArray, VariantNames};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: Forgery::NAMES,
    provokes: Some(Refusal::InvalidProposal),
    ..Spec::new("forge-certificate", Role::Validator, |options| {
        Box::new(Forge { how: options.how.as_deref().and_then(|how| Forgery::from_str(how).ok()) })
    })
};

#[derive(Clone, Copy, strum::EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Forgery {
    StrippedId,
    ShortQuorum,
    RepeatedSigner,
    WrongHeight,
    WrongValue,
    MixedRounds,
}

impl Forgery {
    const NAMES: &[&str] = <Self as VariantNames>::VARIANTS;
    const ALL: &[Self] = <Self as VariantArray>::VARIANTS;

    /// `None` if `honest` gives this forgery nothing to work on.
    fn apply(self, honest: &Certificate, context: &AdversaryContext) -> Option<Certificate> {
        let mut forged = honest.clone();
        match self {
            Self::StrippedId => {
                let mut extensions = forged.votes.iter_mut().map(|vote| &mut vote.extension);
                let extension = extensions.find(|extension| !extension.ids.is_empty())?;
                extension.ids = extension.ids[1..].into();
            }
            Self::ShortQuorum => {
                context.keep_bare_quorum(&mut forged);
                forged.votes.pop();
            }
            Self::RepeatedSigner => {
                forged.votes = vec![honest.votes.first()?.clone(); honest.votes.len().max(3)]
            }
            Self::WrongHeight => {
                forged = context.archive?.decision(honest.height.checked_sub(1)?)?.commit
            }
            Self::WrongValue => forged.value = ValueId::from_bytes([0xee; 32]),
            Self::MixedRounds => {
                let (height, round, value) = (honest.height, honest.round + 1, Some(honest.value));
                let vote = Vote {
                    height,
                    round,
                    kind: VoteKind::Precommit,
                    validator: context.me(),
                    value,
                };
                forged.votes.retain(|vote| vote.validator != context.me());
                forged.votes.insert(0, Endorsement::of(&context.ballot(vote, Vec::new()))?);
                context.keep_bare_quorum(&mut forged);
            }
        }
        Some(forged)
    }
}

struct Forge {
    how: Option<Forgery>,
}

impl Adversary for Forge {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        if let Some(proposed) = context.own_proposal(&outgoing.message)
            && let Some(honest) = proposed.value.certificate()
        {
            let turn = proposed.proposal.height as usize / context.validators().members.len();
            let how = self.how.unwrap_or(Forgery::ALL[turn % Forgery::ALL.len()]);
            if let Some(forged) = how.apply(honest, context) {
                return context.send_byzantine(outgoing.to, context.propose(&proposed, forged));
            }
        }
        context.forward(outgoing);
    }
}
