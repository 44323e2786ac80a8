//! Byzantine behaviours. Each wraps an honest machine, and uses the node's key to rewrite what the
//! machine says and hears. To add one, write its file and list its `SPEC` in [`BEHAVIORS`].

mod amnesia;
mod censor;
mod context;
mod copy_ciphertexts;
mod early_shares;
mod eavesdropper;
mod equivocate;
mod equivocate_payloads;
mod false_report;
mod false_shares;
mod false_snapshot;
mod flood;
mod forge_certificate;
mod forge_change;
mod forge_stripes;
mod inconsistent_stripes;
mod invalid_extension;
mod invalid_payload;
mod lie_in_sync;
mod overstay;
mod phantom_ids;
mod rate;
mod replay_payloads;
mod rewrap;
mod sandwich;
mod seal_garbage;
mod selective;
mod silent;
mod spam;
mod split_extension;
mod stale_certificate;
mod tamper;
mod withhold_payloads;
mod withhold_shares;
mod withhold_stripes;

use amp::{
    crypto::Hash,
    effect::Refusal,
    gossip::{Kind, Message},
    types::{Format, NodeName, Role},
};
pub use context::CpuTime;
pub(crate) use context::{AdversaryContext, Outgoing};
pub(crate) use rate::TICK_INTERVAL;
use serde::{Deserialize, Serialize};

use crate::scope::Scope;

pub const BEHAVIORS: &[Spec] = &[
    silent::SPEC,
    equivocate::SPEC,
    amnesia::SPEC,
    censor::SPEC,
    sandwich::SPEC,
    forge_certificate::SPEC,
    stale_certificate::SPEC,
    split_extension::SPEC,
    invalid_extension::SPEC,
    phantom_ids::SPEC,
    withhold_payloads::SPEC,
    lie_in_sync::SPEC,
    flood::SPEC,
    false_report::SPEC,
    forge_change::SPEC,
    overstay::SPEC,
    withhold_shares::SPEC,
    false_shares::SPEC,
    early_shares::SPEC,
    false_snapshot::SPEC,
    replay_payloads::SPEC,
    withhold_stripes::SPEC,
    forge_stripes::SPEC,
    tamper::VALIDATOR,
    spam::SPEC,
    selective::SPEC,
    equivocate_payloads::SPEC,
    invalid_payload::SPEC,
    seal_garbage::SPEC,
    copy_ciphertexts::SPEC,
    rewrap::SPEC,
    inconsistent_stripes::SPEC,
    tamper::PROPOSER,
];

/// All but `observe` are called only within the behaviour's heights and rounds. Each calls
/// [`AdversaryContext::send_byzantine`] or [`AdversaryContext::record_hit`] when it departs from
/// the protocol, which is the proof that the fault took effect.
pub(crate) trait Adversary: Send {
    /// Sees every message that comes in, and every message that the honest machine sends.
    fn observe(&mut self, _message: &Message, _context: &AdversaryContext) {}

    /// Whether the honest machine gets to hear `message`.
    fn hears(&mut self, _message: &Message, _context: &mut AdversaryContext) -> bool {
        true
    }

    /// Sends, through `context`, whatever is to go out in place of `outgoing`.
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        context.forward(outgoing);
    }

    /// Called every [`TICK_INTERVAL`].
    fn tick(&mut self, _context: &mut AdversaryContext) {}

    /// For [`FaultStatus::leaked`](crate::faults::FaultStatus::leaked).
    fn leaked(&self) -> Vec<Hash> {
        Vec::new()
    }
}

pub struct Spec {
    pub name: &'static str,
    pub role: Role,
    /// The keys of [`Options`] that it must be given, and those that it may be given.
    pub needs: &'static [&'static str],
    pub takes: &'static [&'static str],
    /// The values of its `how` option.
    pub variants: &'static [&'static str],
    /// What correct nodes must be seen to refuse, for the behaviour to have had its effect.
    pub provokes: Option<Refusal>,
    /// Whether it attacks something that format 1 lacks.
    pub needs_epochs: bool,
    /// Whether it attacks sealed transactions.
    pub needs_sealing: bool,
    /// Whether it attacks snapshots or pruning.
    pub needs_pruning: bool,
    /// Whether it tells anything only if clients do not sign the fee, the gas and the expiry.
    pub needs_unsigned_envelopes: bool,
    /// Whether it attacks the stripes in which large payloads spread.
    pub needs_stripes: bool,
    /// Whether a proposer's machine must hand it each payload whole, and never in stripes.
    pub(crate) rewrites_payloads: bool,
    pub(crate) build: fn(&Options) -> Box<dyn Adversary>,
}

impl Spec {
    const fn new(
        name: &'static str,
        role: Role,
        build: fn(&Options) -> Box<dyn Adversary>,
    ) -> Self {
        Self {
            name,
            role,
            needs: &[],
            takes: &[],
            variants: &[],
            provokes: None,
            needs_epochs: false,
            needs_sealing: false,
            needs_pruning: false,
            needs_unsigned_envelopes: false,
            needs_stripes: false,
            rewrites_payloads: false,
            build,
        }
    }

    pub fn check_chain(&self, format: Format, has_sealing: bool) -> Result<(), String> {
        let name = self.name;
        if self.needs_sealing && !has_sealing {
            return Err(format!(
                "{name} attacks sealed transactions, and this chain has sealed = \"off\""
            ));
        }
        if self.needs_pruning && !format.has_epochs() {
            return Err(format!("{name} attacks pruning, and format 1 has none"));
        }
        if self.needs_stripes && !format.has_stripes() {
            return Err(format!("{name} attacks stripes, and format 1 sends each payload whole"));
        }
        if self.needs_epochs && !format.has_epochs() {
            return Err(format!("{name} attacks epochs or block times, and format 1 has neither"));
        }
        Ok(())
    }

    pub fn check(&self, options: &Options) -> Result<(), String> {
        let Options { proposer, to, how, rate, kinds } = options;
        let given = [
            ("proposer", proposer.is_some()),
            ("to", !to.is_empty()),
            ("how", how.is_some()),
            ("rate", rate.is_some()),
            ("kinds", !kinds.is_empty()),
        ];
        for (key, is_given) in given {
            if is_given && !self.needs.contains(&key) && !self.takes.contains(&key) {
                return Err(format!("{} takes no `{key}`", self.name));
            }
            if !is_given && self.needs.contains(&key) {
                return Err(format!("{} needs `{key}`", self.name));
            }
        }
        if how.as_ref().is_some_and(|how| !self.variants.contains(&how.as_str())) {
            return Err(format!("`how` is one of {}", self.variants.join(", ")));
        }
        if rate.is_some_and(|rate| !(1..=MOST_RATE).contains(&rate)) {
            return Err(format!("`rate` is 1 to {MOST_RATE} a second"));
        }
        Ok(())
    }
}

const MOST_RATE: u32 = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    /// The proposer to censor, or whose swaps to sandwich.
    #[schema(value_type = Option<String>)]
    pub proposer: Option<NodeName>,
    /// The validators to send to.
    #[schema(value_type = Vec<String>)]
    pub to: Vec<NodeName>,
    /// One of the behaviour's variants. Without it, each is used in turn.
    pub how: Option<String>,
    /// Messages a second.
    pub rate: Option<u32>,
    /// The kinds of message to forge. With none, it forges every kind.
    // Left out when empty, because version 0.1 refuses a key that it does not know.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<String>)]
    pub kinds: Vec<Kind>,
}

/// A behaviour in force at one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Misbehavior {
    pub id: String,
    pub behavior: String,
    #[serde(default)]
    pub options: Options,
    #[serde(default)]
    pub scope: Scope,
}

impl Misbehavior {
    pub fn spec(&self, role: Role) -> Result<&'static Spec, String> {
        let spec = BEHAVIORS.iter().find(|spec| spec.role == role && spec.name == self.behavior);
        spec.ok_or_else(|| format!("a {role} has no behavior named {:?}", self.behavior))
    }
}
