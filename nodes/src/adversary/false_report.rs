//! Lies in the report that its extensions carry: about its clock, to move block times; about what it
//! has finalized, to end a handoff early; or about the latest epoch, to hold up proposers.

use amp::types::{EpochNumber, Height, Report, Role};
use strum::{VariantArray, VariantNames};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: <Lie as VariantNames>::VARIANTS,
    needs_epochs: true,
    ..Spec::new("false-report", Role::Validator, |options| {
        Box::new(FalseReport { how: options.how.as_deref().and_then(|how| how.parse().ok()) })
    })
};

#[derive(Clone, Copy, strum::EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Lie {
    ClockAhead,
    ClockBehind,
    Finalized,
    Epoch,
}

impl Lie {
    fn told_in(self, honest: Report) -> Report {
        match self {
            Self::ClockAhead => Report { clock_ms: u64::MAX, ..honest },
            Self::ClockBehind => Report { clock_ms: 0, ..honest },
            Self::Finalized => Report { finalized: Height::MAX, ..honest },
            Self::Epoch => Report { latest_epoch: EpochNumber::MAX, ..honest },
        }
    }
}

struct FalseReport {
    how: Option<Lie>,
}

impl Adversary for FalseReport {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let lies = <Lie as VariantArray>::VARIANTS;
        context.rewrite_report(outgoing, |height, honest| {
            self.how.unwrap_or(lies[height as usize % lies.len()]).told_in(honest)
        });
    }
}
