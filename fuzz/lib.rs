//! What the fuzz targets share.

use amp::codec;
use amp_nodes::store::{Disk, Log, Name};
use borsh::{BorshDeserialize, BorshSerialize};

/// Whatever decodes has exactly one encoding.
pub fn round_trip<T: BorshSerialize + BorshDeserialize>(bytes: &[u8]) -> Option<T> {
    let value: T = codec::decode(bytes).ok()?;
    assert_eq!(codec::encode(&value), bytes);
    Some(value)
}

/// A disk whose log `name` has one record with `body` under good checksums, and then `tail`.
/// A fuzzer could not guess the checksums, and would never reach the decoder behind them.
pub fn disk_with<T>(name: &Name<T>, body: &[u8], tail: &[u8]) -> Disk {
    let head = codec::encode(&(body.len() as u32, 0_u64, crc32fast::hash(body)));
    let check = crc32fast::hash(&head).to_le_bytes();
    let disk = Disk::in_memory();
    let file = disk.open(name.0).expect("memory does not fail");
    file.append(&[b"amp-log\n\x01\0\0\0".as_slice(), &head, &check, body, tail].concat())
        .expect("memory does not fail");
    disk
}

/// A log that recovers once recovers again, to the same records.
pub fn recover_twice<T: BorshSerialize + BorshDeserialize>(
    name: &Name<T>,
    body: &[u8],
    tail: &[u8],
) {
    round_trip::<T>(body);
    let disk = disk_with(name, body, tail);
    let recover = || {
        let mut records: Vec<Vec<u8>> = Vec::new();
        let log = Log::recover(&disk, name, |entry| {
            records.push(codec::encode(&entry.record));
            Ok(())
        });
        log.ok().map(|_| records)
    };
    assert_eq!(recover(), recover());
}

/// The first byte says how many of the last bytes are the tail.
pub fn split(bytes: &[u8]) -> (&[u8], &[u8]) {
    let Some((length, rest)) = bytes.split_first() else { return (bytes, bytes) };
    rest.split_at(rest.len().saturating_sub((*length).into()))
}
