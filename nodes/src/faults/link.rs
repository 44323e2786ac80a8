//! What can go wrong on the way from one node to another.

use std::time::Duration;

use amp::{
    gossip::{Kind, Message},
    types::NodeName,
};
use serde::{Deserialize, Serialize};

use crate::scope::Scope;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkFault {
    pub id: String,
    /// The senders and the receivers that it concerns. An empty list means all nodes.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub from: Vec<NodeName>,
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub to: Vec<NodeName>,
    /// Whether it also concerns the opposite direction, from `to` to `from`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub both: bool,
    pub rule: LinkRule,
}

#[derive(
    Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema, strum::IntoStaticStr,
)]
#[serde(tag = "do", rename_all = "lowercase", deny_unknown_fields)]
#[strum(serialize_all = "lowercase")]
pub enum LinkRule {
    /// Nothing passes between groups. A node that no group names is in the first.
    Partition {
        #[schema(value_type = Vec<Vec<String>>)]
        groups: Vec<Vec<NodeName>>,
    },
    Cut,
    /// Each message waits `latency`, and then up to `jitter` more.
    Delay {
        #[serde(with = "humantime_serde")]
        #[schema(value_type = String)]
        latency: Duration,
        #[serde(with = "humantime_serde")]
        #[schema(value_type = String)]
        jitter: Duration,
    },
    Loss {
        percent: f64,
    },
    /// Each link carries at most this many bytes a second.
    Bandwidth {
        rate: u64,
    },
    /// Each node sends at most this many bytes a second over all its links together, and receives
    /// at most as many.
    Capacity {
        rate: u64,
    },
    /// Drops the messages that match all of these. An empty list matches every message.
    Drop {
        #[schema(value_type = Vec<String>)]
        kinds: Vec<Kind>,
        /// Proposals and votes that these validators signed, whoever passes them on.
        #[schema(value_type = Vec<String>)]
        signers: Vec<NodeName>,
        scope: Scope,
    },
    /// The first node of each pair closes its connection to the second, once, as it gets this rule.
    Reset {
        #[schema(value_type = Vec<Vec<String>>)]
        connections: Vec<(NodeName, NodeName)>,
    },
}

fn names(list: &[NodeName], node: NodeName) -> bool {
    list.is_empty() || list.contains(&node)
}

impl LinkFault {
    pub fn covers(&self, from: NodeName, to: NodeName) -> bool {
        let leads = |from, to| names(&self.from, from) && names(&self.to, to);
        leads(from, to) || self.both && leads(to, from)
    }

    /// Whether nothing at all gets from `from` to `to`.
    pub fn severs(&self, from: NodeName, to: NodeName) -> bool {
        self.covers(from, to)
            && match &self.rule {
                LinkRule::Cut => true,
                LinkRule::Partition { groups } => {
                    let group = |node| groups.iter().position(|it| it.contains(&node)).unwrap_or(0);
                    group(from) != group(to)
                }
                _ => false,
            }
    }
}

impl LinkRule {
    pub fn check(&self) -> Result<(), String> {
        let hour = Duration::from_secs(3600);
        match *self {
            Self::Delay { latency, jitter } if latency.max(jitter) > hour => {
                Err("latency and jitter are at most 1h".into())
            }
            Self::Loss { percent } if !(percent > 0.0 && percent <= 100.0) => {
                Err(format!("percent is above 0 and at most 100, not {percent}"))
            }
            Self::Bandwidth { rate: 0 } | Self::Capacity { rate: 0 } => {
                Err("a rate of 0 carries nothing; use cut".into())
            }
            Self::Drop { ref kinds, ref signers, ref scope } => {
                let unmatched = kinds.iter().find_map(|kind| match kind {
                    Kind::Proposal | Kind::Prevote | Kind::Precommit => None,
                    _ if !signers.is_empty() => Some((kind, "signer; only proposals and votes do")),
                    Kind::Polka => None,
                    _ => (*scope != Scope::default())
                        .then_some((kind, "height or round; only proposals, votes and polkas do")),
                });
                unmatched.map_or(Ok(()), |(kind, lack)| {
                    Err(format!("this would drop no message of kind {kind}, which has no {lack}"))
                })
            }
            _ => Ok(()),
        }
    }

    /// Whether this is a drop rule that `message` matches. Only proposals, votes and polkas have
    /// a height and a round.
    pub fn drops(&self, message: &Message) -> bool {
        let Self::Drop { kinds, signers, scope } = self else { return false };
        let signer: Option<NodeName> = match message {
            Message::Consensus(message) => message.author().map(|(signer, _)| signer.into()),
            _ => None,
        };
        (kinds.is_empty() || kinds.contains(&message.kind()))
            && (signers.is_empty() || signer.is_some_and(|signer| signers.contains(&signer)))
            && message.position().map_or(*scope == Scope::default(), |it| scope.contains(it))
    }
}
