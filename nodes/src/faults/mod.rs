//! The faults in force at a node, as the orchestrator states them.
//!
//! The statement is whole and declarative, so sending it twice does no harm, and a node that
//! restarts reads it back from its home.

mod clock;
mod crash;
mod link;
mod shaper;
mod status;

use amp::{
    crypto::PublicKey,
    types::{Genesis, NodeName},
};
pub use clock::ClockSkew;
pub use crash::{Crash, CrashPoint};
pub use link::{LinkFault, LinkRule};
use serde::{Deserialize, Serialize};
pub(crate) use shaper::Shaper;
pub use status::FaultStatus;

use crate::{adversary::Misbehavior, limits};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    /// Every node is given all link faults, and applies those that concern it.
    pub links: Vec<LinkFault>,
    pub behaviors: Vec<Misbehavior>,
    /// The other Byzantine nodes, with which this one colludes.
    #[schema(value_type = Vec<String>)]
    pub allies: Vec<NodeName>,
    /// The keys of the proposers that the operator has blocked.
    #[schema(value_type = Vec<String>)]
    pub blocked: Vec<PublicKey>,
    /// A validator's, on a chain of format 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clock: Option<ClockSkew>,
    /// A validator ignores its `idle_block_time`, until it restarts.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub awake: bool,
}

impl Faults {
    /// Those of the faults whose hits a node counts.
    pub fn ids(&self) -> Vec<&str> {
        let links = self.links.iter().map(|it| it.id.as_str());
        let behaviors = self.behaviors.iter().map(|it| it.id.as_str());
        links.chain(behaviors).chain(self.clock.iter().map(|it| it.id.as_str())).collect()
    }

    /// Names what is wrong, if node `name` cannot take these faults on this chain.
    pub fn check(&self, name: NodeName, genesis: &Genesis) -> Result<(), String> {
        if self.links.len().max(self.behaviors.len()).max(self.blocked.len()) > limits::FAULTS {
            return Err(format!("a node takes at most {} faults of each sort", limits::FAULTS));
        }
        self.links.iter().try_for_each(|fault| fault.rule.check())?;
        if self.clock.is_some() {
            ClockSkew::check(name, genesis.format)?;
        }
        self.behaviors.iter().try_for_each(|it| {
            let spec = it.spec(name.role)?;
            spec.check(&it.options)
                .and_then(|()| spec.check_chain(genesis.format, genesis.sealing.is_some()))
        })
    }
}
