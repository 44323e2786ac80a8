//! What a host tells a node, and what the node leaves for it to do.

use std::convert::Infallible;

use amp::{effect::Time, gossip::Message, types::NodeName};

use crate::{faults::Crash, net::frame::Frame};

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "most are messages, which a box would only slow")]
pub enum Event {
    Connected(NodeName),
    Disconnected(NodeName),
    /// A message, and the size of its frame.
    Received(NodeName, Message, usize),
    Tick,
}

/// What is left for the host to do, in order. All writing and syncing has been done.
#[derive(Debug)]
pub enum Action<J> {
    /// Send the frame, but not before `at`.
    Send { to: NodeName, frame: Frame, at: Time },
    /// Close the connection to this peer.
    Close(NodeName),
    /// Give a worker one of the role's jobs.
    Delegate(J),
    /// A crash point was reached. The node ignores all later events.
    Crash(Crash),
    /// An invariant is broken, for this reason. The node ignores all later events, and must end.
    Fail(String),
}

impl Action<Infallible> {
    /// Converts a proposer's action, which has no jobs, for a host that also runs validators.
    pub fn widen<J>(self) -> Action<J> {
        match self {
            Self::Send { to, frame, at } => Action::Send { to, frame, at },
            Self::Close(peer) => Action::Close(peer),
            Self::Crash(crash) => Action::Crash(crash),
            Self::Fail(cause) => Action::Fail(cause),
        }
    }
}
