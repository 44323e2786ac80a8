//! Every bound on what a peer, a client or a file can make a node hold.
//!
//! `docs/limits.md` repeats these for users, and a test keeps the two in step.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Validators that a chain may have in all its epochs together. A set of them is one `u128`.
pub const VALIDATORS: usize = 128;
/// Proposers that the genesis lists.
pub const LISTED_PROPOSERS: usize = 120;
/// Proposers outside the genesis that may have payloads pending at one time.
pub const GUEST_PROPOSERS: usize = 8;
/// One validator's voting power. Sums and thresholds then stay far below `u64::MAX`.
pub const POWER: u64 = 1_000_000_000;

/// One frame on a link. The largest legal decision fits: two certificates of 12 MiB each.
pub const FRAME_BYTES: usize = 32 * MIB;
/// The encoded transactions of one payload.
pub const PAYLOAD_BYTES: usize = MIB;
/// The stripes of one payload, and the least that each but the last may hold: one BLAKE3 chunk.
pub const STRIPES: usize = 64;
pub const LEAST_STRIPE_BYTES: usize = KIB;
/// How often a validator complains of a stripe that does not come, and its proposer deals it again.
pub const STRIPE_DEALS: u32 = 3;
/// Payloads of which a validator has only some stripes, each counted at its whole size.
pub const ASSEMBLY_BYTES: usize = 64 * MIB;
/// What a validator has relayed for one proposer, of payloads that it has not got whole.
pub const RELAYED_BYTES: usize = 8 * MIB;
/// The body of one transaction.
pub const TRANSACTION_BYTES: usize = 64 * KIB;
/// What an application says about one transaction.
pub const RECEIPT_NOTE_BYTES: usize = 128;
/// Payload ids in one vote extension, offer or request.
pub const EXTENSION_IDS: usize = 2048;
/// Parts in one block of the Tendermint baseline, and those that one peer may bring for a height.
pub const BLOCK_PARTS: usize = 2048;
/// Heights past the last decided for which the baseline notes that a part has come.
pub const PART_HEIGHTS: u64 = 2;
/// How far past the current height a transaction's expiry may lie.
pub const TRANSACTION_LIFETIME_HEIGHTS: u64 = 10_000;

/// Heights ahead of its own for which a validator keeps messages.
pub const FUTURE_HEIGHTS: u64 = 16;
/// Heights from the decision that adopts an epoch to that epoch's first. The set of each message
/// that is kept is then known.
pub const EPOCH_DELAY_HEIGHTS: u64 = FUTURE_HEIGHTS;
/// Epochs of one chain. Every node keeps the set of each.
pub const EPOCHS: usize = 10_000;
/// Rounds ahead of its own for which a validator keeps messages.
pub const FUTURE_ROUNDS: u32 = 10;
/// Messages for later heights that are kept for one signer.
pub const FUTURE_BYTES_PER_SIGNER: usize = 2 * MIB;
/// A vote that may wait to be verified in a batch. A larger one is verified at once.
pub const UNVERIFIED_VOTE_BYTES: usize = 128 * KIB;
/// Heights for which a peer's votes are verified one by one, after one of them has spoiled a batch.
pub const DISTRUST_HEIGHTS: u64 = 1024;
/// Past rounds of the current height that gossip repairs.
pub const REPAIR_ROUNDS: u32 = 16;
/// A payload that spreads well is ordered within this many heights of being delivered.
pub const HEIGHTS_TO_ORDER: u64 = 2;
/// Heights that may be decided and not yet finalized. Consensus waits beyond this.
pub const BACKLOG_HEIGHTS: u64 = 1024;
/// Heights handed to the finalizer and not yet back.
pub const FINALIZING_HEIGHTS: u64 = 8;
/// Payloads of decided heights that are being fetched at one time.
pub const RETRIEVAL_IDS: usize = 256;
/// The bytes that are asked of one peer, or repaired for it, and not yet answered. It also bounds
/// the payloads of decided heights that are being fetched from all peers together.
pub const IN_FLIGHT_BYTES: usize = 4 * MIB;
/// What that window shrinks to on a link that loses answers.
pub const LEAST_WINDOW_BYTES: usize = 64 * KIB;
/// How often the wait between two tries doubles.
pub const RETRY_DOUBLINGS: u32 = 4;
/// Requests for offered payloads that are kept open for a late answer.
pub const LAPSED_REQUESTS: usize = 4096;
/// Decisions in one answer to a peer that is catching up.
pub const SYNC_DECISIONS: usize = 64;
/// An answer to a peer that is catching up ends with the decision that crosses this size.
pub const SYNC_BYTES: usize = MIB;
/// What one peer may have read from the archive in one repair interval.
pub const SERVED_BYTES_PER_INTERVAL: usize = 16 * MIB;
/// Proofs kept for each accused node and kind of misbehaviour.
pub const EVIDENCE_PER_KIND: usize = 4;
/// Payload headers remembered in order to catch a proposer that equivocates.
pub const RECENT_HEADERS: usize = 1024;
/// Proposers that one validator blocks at one time.
pub const BLOCKED_PROPOSERS: usize = 1024;
/// Signatures in each of the two generations of the cache.
pub const CACHED_SIGNATURES: usize = 2048;
/// Transactions that a proposer has accepted and not yet cut into a payload.
pub const PROPOSER_QUEUE_BYTES: usize = 16 * MIB;

/// Shares of the sealing key in one epoch. Each costs work and bytes for every sealed transaction.
pub const KEY_SHARES: usize = 256;
/// The shares of all validators for one batch of ciphertexts. A height with more has more batches.
pub const BATCH_BYTES: usize = 4 * MIB;
/// Decided heights, and batches, that are being opened at one time. A height is never split, so its
/// batches may go past this.
pub const OPENING_BATCHES: usize = 32;

/// One piece of a snapshot, as it is hashed, stored and sent.
pub const SNAPSHOT_CHUNK_BYTES: usize = 256 * KIB;
/// One snapshot. A node that fetches one holds no more of it than its signed manifest names.
pub const SNAPSHOT_BYTES: usize = 1024 * MIB;
/// The latest snapshots that a validator remembers to have been vouched for.
pub const VOUCHED_SNAPSHOTS: usize = 32;
/// Heights that a validator keeps beyond `retain`, for a peer that it hears and that is behind.
pub const PRUNING_GRACE_HEIGHTS: u64 = 1024;
/// The heights within which a payload must be ordered, unless the genesis says fewer.
pub const PAYLOAD_LIFETIME_HEIGHTS: u64 = TRANSACTION_LIFETIME_HEIGHTS;
/// The fewest that it may say. A payload needs a few heights to spread and be ordered.
pub const LEAST_PAYLOAD_LIFETIME_HEIGHTS: u64 = 16;
