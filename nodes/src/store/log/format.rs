//! The bytes of a log: its start, and the header in front of each record.

use amp::{codec, effect::Time};
use borsh::BorshSerialize;

pub const MAGIC: &[u8; 8] = b"amp-log\n";
/// Where the first record begins.
pub const START: u64 = 12;
pub const HEAD_BYTES: usize = 20;

pub struct Entry<T> {
    pub offset: u64,
    /// When it was written, since the Unix epoch.
    pub time: Time,
    pub record: T,
}

/// Appends the framed form of `record` to `bytes`.
pub fn frame<T: BorshSerialize>(record: &T, time: Time, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend([0; HEAD_BYTES]);
    codec::encode_into(record, bytes);
    let (head, body) = bytes[start..].split_at_mut(HEAD_BYTES);
    let fields = (body.len() as u32, time.as_micros() as u64, crc32fast::hash(body));
    codec::encode_into(&fields, &mut &mut head[..16]);
    let check = crc32fast::hash(&head[..16]);
    head[16..].copy_from_slice(&check.to_le_bytes());
}
