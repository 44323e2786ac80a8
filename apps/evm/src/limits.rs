//! Every bound on what a transaction or a client can make a validator do or hold.
//!
//! `docs/limits.md` repeats these for users, and a test keeps the two in step.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The gas limit of one transaction, as EIP-7825 has it.
pub const TRANSACTION_GAS: u64 = 1 << 24;
/// The signed bytes of one transaction. They are the body of one of AMP's.
pub const SIGNED_BYTES: usize = 64 * KIB;
/// The gas of one block, unless `app_config` says otherwise, and the most that it may say.
pub const BLOCK_GAS: u64 = 150_000_000;
pub const MOST_BLOCK_GAS: u64 = 1_000_000_000;
/// Senders in each of the two generations of the cache of recovered signatures.
pub const CACHED_SENDERS: usize = 28_000;

/// Calls in one batch.
pub const BATCH_CALLS: usize = 1000;
/// The gas of one `eth_call`, and of all the calls and estimates in one request.
pub const CALL_GAS: u64 = 50_000_000;
pub const REQUEST_GAS: u64 = 300_000_000;
/// A request that has taken this long, or whose answer has grown this large, does no more work.
pub const REQUEST_TIME: Duration = Duration::from_secs(10);
pub const ANSWER_BYTES: usize = 8 * MIB;
/// All the transactions, or all the receipts, of one block, as JSON.
pub const WHOLE_BLOCK_BYTES: usize = 16 * MIB;
/// The blocks that one search for logs may span, and the logs that it may give.
pub const LOG_RANGE_BLOCKS: u64 = 100_000;
pub const LOG_RESULTS: usize = 10_000;
/// The addresses in a filter, and its choices for each topic.
pub const FILTER_TERMS: usize = 256;
/// Filters that are installed, and how long one lasts without being polled.
pub const FILTERS: usize = 1024;
pub const FILTER_TIME: Duration = Duration::from_secs(300);
/// The hashes of blocks, or of pending transactions, in one poll of a filter.
pub const FILTER_HASHES: usize = 4096;
/// The blocks in one fee history, and its percentiles.
pub const FEE_HISTORY_BLOCKS: u64 = 1024;
pub const FEE_PERCENTILES: usize = 100;

/// State can be read at this many recent blocks, as long as they changed no more values than this.
pub const RECENT_BLOCKS: usize = 10_000;
pub const RECENT_VALUES: usize = 100_000;
/// Blocks that wait in memory to be saved. Past this, the next block waits for the disk.
pub const UNSAVED_BYTES: usize = 16 * MIB;
/// What the file of blocks keeps of itself in memory. The system caches it too.
pub const HISTORY_CACHE_BYTES: usize = 4 * MIB;

/// The transactions that a validator holds until they have run, and those of one sender.
pub const POOL_TRANSACTIONS: usize = 16_384;
pub const POOL_BYTES: usize = 32 * MIB;
pub const SENDER_TRANSACTIONS: usize = 4096;
/// How long transactions are held behind a nonce that never comes.
pub const GAP_TIME: Duration = Duration::from_secs(600);
/// The most of a sender's transactions that are with a proposer at one time.
pub const SENDER_WINDOW: u64 = 1024;
/// The transactions in one request to a proposer. The last may cross this.
pub const RELAY_BYTES: usize = MIB;
