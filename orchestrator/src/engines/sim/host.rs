//! One incarnation of one node: what its process would hold, and lose when it ends.

use std::{
    cell::Cell,
    collections::BTreeMap,
    panic::{self, AssertUnwindSafe},
    rc::Rc,
    sync::{Arc, Once},
    time::Duration,
};

use amp::{
    effect::{Fetched, Ordered, Time},
    sealing::OpeningJob,
    types::{NodeName, Payload},
};
use amp_nodes::{
    faults::Crash, identity::Identity, node::UnwrittenSnapshot, process::NodeError,
    store::StoreError,
};

use super::{node::AnyNode, shared_work::Parcel};

/// Tells one incarnation from every other, so that nothing meant for a process reaches its
/// successor.
pub type IncarnationId = u64;
/// Tells one connection from every other, so that nothing sent on it comes out of its successor.
pub type ConnectionId = u64;

pub struct Host {
    pub incarnation: IncarnationId,
    pub identity: Identity,
    pub node: AnyNode,
    pub links: BTreeMap<NodeName, Link>,
    /// The deadline for which a tick is on the queue.
    pub tick_at: Option<Time>,
    /// When each worker will have done all that it has been given.
    pub checker_done: Time,
    pub opener_done: Time,
    pub finalizer_done: Time,
    pub writer_done: Time,
    pub failed_handshakes: u64,
    /// While it is paused, what has fallen due.
    pub backlog: Option<Vec<Task>>,
}

/// This end of a connection.
pub struct Link {
    pub connection: ConnectionId,
    pub peer_incarnation: IncarnationId,
    /// From this end's region to the peer's.
    pub latency: Duration,
    /// When the last frame of the urgent lane, and of the bulk lane, arrives.
    pub arrivals: [Time; 2],
    /// The bytes that have come on it since this end was paused.
    pub unread_bytes: usize,
}

/// Something that a host is to do.
pub enum Task {
    Dial(NodeName),
    /// A link fault has held this frame back until now.
    Release(NodeName, Rc<Parcel>),
    Receive(NodeName, ConnectionId, Rc<Parcel>),
    HangUp(NodeName, ConnectionId),
    Check(Box<Payload>),
    Open(Box<OpeningJob>),
    Finalize(Box<Ordered>),
    Install(Arc<Fetched>),
    WriteSnapshot(Box<UnwrittenSnapshot>),
    /// The timer that was set for this deadline fires.
    Tick(Time),
    Crash(Crash),
}

thread_local! {
    static IS_IN_NODE: Cell<bool> = const { Cell::new(false) };
    static PANIC_MESSAGE: Cell<String> = const { Cell::new(String::new()) };
}

/// Runs a node's code. A panic or a failed disk ends that node alone, as it would a process, and
/// the error reads on from the node's name.
pub fn catch_node_failure<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| match IS_IN_NODE.get() {
            true => PANIC_MESSAGE.set(info.to_string().replace('\n', " ")),
            false => usual(info),
        }));
    });
    IS_IN_NODE.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_IN_NODE.set(false);
    match outcome {
        Ok(done) => done.map_err(|error| format!("failed: {}", NodeError::from(error))),
        Err(_) => Err(PANIC_MESSAGE.take()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_a_node_becomes_its_cause_of_death() {
        let cause = catch_node_failure::<()>(|| panic!("a broken invariant")).unwrap_err();
        assert!(cause.starts_with("panicked at") && cause.ends_with("a broken invariant"));
    }
}
