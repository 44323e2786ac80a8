//! Sockets: where a node listens, and its TCP links to other nodes, with their framing, their
//! handshake and their two lanes.

pub mod exposure;
pub mod frame;
pub mod handshake;
pub(crate) mod lanes;
pub mod latency;
pub mod port;
