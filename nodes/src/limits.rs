//! The bounds that come with sockets and files. The protocol's own are in [`amp::limits`].

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The file descriptors that a process with a server asks the system for.
pub const OPEN_FILES: u64 = 8192;
/// Connections that the system may queue for one listener, until they are accepted.
pub const ACCEPT_BACKLOG: i32 = 4096;
/// How long a starting node waits for the orchestrator to lend it a port.
pub const PORT_LOAN_TIME: Duration = Duration::from_secs(30);

/// One frame, before the peer has proved its key.
pub const HANDSHAKE_FRAME_BYTES: usize = 512;
/// Incoming connections that have not yet proved a key.
pub const HANDSHAKES: usize = 256;
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// The longest wait between attempts to reach a peer.
pub const REDIAL_TIME: Duration = Duration::from_millis(500);
/// What may wait for one peer, in each of a link's two lanes, before more is dropped.
pub const LANE_BYTES: usize = 8 * MIB;
/// What link faults may hold back, for all peers together, before more is dropped.
pub const DELAYED_BYTES: usize = 256 * MIB;
/// How much sending time may queue behind a bandwidth cap before more is dropped.
pub const BANDWIDTH_BACKLOG: Duration = Duration::from_secs(10);

pub const HTTP_BODY_BYTES: usize = 2 * MIB;
/// Connections to one server. Those that hold an ordinary request, and those that are kept open
/// between requests, must leave some over, or `/health` and the control routes could not get in.
pub const HTTP_CONNECTIONS: usize = 512;
pub const HTTP_REQUESTS: usize = 256;
pub const HTTP_KEPT_ALIVE: usize = 128;
const _: () = assert!(HTTP_REQUESTS + HTTP_KEPT_ALIVE + EVENT_STREAMS < HTTP_CONNECTIONS);
/// How long a client has to send a request's head, to send its body, and to begin its next request.
pub const HTTP_HEAD_TIME: Duration = Duration::from_secs(5);
pub const HTTP_BODY_TIME: Duration = Duration::from_secs(10);
pub const HTTP_IDLE_TIME: Duration = Duration::from_secs(5);
/// How long a client may take none of its answer.
pub const HTTP_STALL_TIME: Duration = Duration::from_secs(10);
/// Members of `allow_hosts`, and of `allow_origins`.
pub const ALLOWED_NAMES: usize = 64;
/// Clients of `/events`, and the events that one may fall behind before it is cut off.
pub const EVENT_STREAMS: usize = 64;
pub const EVENT_BACKLOG: usize = 256;

/// Threads that answer `POST /rpc`, and how far below the node's others their priority lies.
pub const SERVICE_THREADS: usize = 4;
pub const SERVICE_NICENESS: i32 = 10;
/// How often an application's service is saved, and how often it is at least asked what to post.
pub const SERVICE_SAVE_INTERVAL: Duration = Duration::from_secs(2);
pub const RELAY_INTERVAL: Duration = Duration::from_millis(100);
/// How long a proposer has to take what a validator posts to it.
pub const RELAY_TIME: Duration = Duration::from_secs(3);

/// Link faults, and behaviours, in force at one node.
pub const FAULTS: usize = 256;
/// A file in a node's home, other than a log.
pub const HOME_FILE_BYTES: u64 = 4 * MIB as u64;
/// The WAL starts over at the first new height after it has reached this size.
pub const WAL_BYTES: u64 = MIB as u64;
/// The buffer that the WAL keeps from one sync to the next.
pub const WAL_BUFFER_BYTES: usize = 64 * KIB;
/// The end of a log that stays in the system's cache, for the finalizer and for peers that lag.
pub const CACHED_LOG_BYTES: u64 = 32 * MIB as u64;
/// A payload that is on its way to the disk as soon as it is stored, and not only at the next sync.
pub const WRITE_AHEAD_BYTES: usize = 128 * KIB;
/// Payloads that stay in memory until the finalizer takes them. It reads the rest from the log.
pub const PAYLOAD_CACHE_BYTES: usize = 32 * MIB;
/// Index entries kept in memory before they move to the embedded store.
pub const INDEX_ENTRIES: usize = 7000;
/// The system caches the file too, so this need hold little more than the top of the tree.
pub const INDEX_CACHE_BYTES: usize = 256 * KIB;
/// The filter in front of an index's file. It lets 1 absent key in 100 by at 170,000 entries, and
/// more as it fills.
pub const INDEX_FILTER_BYTES: usize = 256 * KIB;
/// Payloads whose stripes a node joins for its behaviours to see.
pub const OVERHEARD_PAYLOADS: usize = 64;
/// Sealed transactions that a behaviour reports having read early.
pub const LEAKS: usize = 256;

/// The files of one log. It takes so many only while nothing may be pruned, and then the last grows.
pub const SEGMENTS: usize = 64;
/// Snapshots that wait to be written. A validator whose disk is slower than that leaves some out.
pub const UNWRITTEN_SNAPSHOTS: usize = 2;
