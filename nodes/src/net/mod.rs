//! Sockets: where a node listens, and its TCP links to other nodes, with their framing, their
//! handshake and their two lanes.

pub mod exposure;
pub mod frame;
pub mod handshake;
pub(crate) mod lanes;
pub mod latency;
pub mod port;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the soft limit on file descriptors, as far as the hard one allows.
pub fn raise_open_files() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let wanted = hard.min(crate::limits::OPEN_FILES);
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(wanted), hard);
    }
}
