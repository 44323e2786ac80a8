//! The faults in force at a node, as the orchestrator states them.
//!
//! The statement is whole and declarative, so sending it twice does no harm, and a node that
//! restarts reads it back from its home.

mod crash;
mod link;
mod shaper;
mod status;

use amp::{crypto::PublicKey, types::NodeName};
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
}

impl Faults {
    /// Names what is wrong, if node `name` cannot take these faults.
    pub fn check(&self, name: NodeName) -> Result<(), String> {
        if self.links.len().max(self.behaviors.len()).max(self.blocked.len()) > limits::FAULTS {
            return Err(format!("a node takes at most {} faults of each sort", limits::FAULTS));
        }
        self.links.iter().try_for_each(|fault| fault.rule.check())?;
        self.behaviors.iter().try_for_each(|it| it.spec(name.role)?.check(&it.options))
    }
}
