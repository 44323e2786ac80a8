//! Tells a record with a sector that was never written from a record with a flipped bit.
//!
//! Zeros alone do not settle it, because transactions may hold whole sectors of them. But a CRC
//! can locate one wrong byte, and a record that is whole once that byte is mended had no hole.

use std::ops::Range;

use amp::{
    codec,
    types::{Payload, PayloadRecord, ProposerRecord},
};

use super::{
    error::StoreError,
    format::HEAD_BYTES,
    frames::{Frame, Frames, is_header},
};
use crate::store::names::{PAYLOADS, PROPOSER};

/// The polynomial of CRC-32, reflected.
const POLYNOMIAL: u32 = 0xedb8_8320;
/// Only a transaction holds so many zeros in a row.
const LONG_RUN: u64 = 128;

/// Whether unwritten sectors are why the header at `offset` fails its checksum.
pub fn explain_header(
    frames: &Frames,
    offset: u64,
    head: [u8; HEAD_BYTES],
) -> Result<bool, StoreError> {
    let zeros = frames.zero_sectors(offset..offset + HEAD_BYTES as u64)?;
    let is_flipped = |bit: usize| {
        let mut mended = head;
        mended[bit / 8] ^= 1 << (bit % 8);
        is_header(&mended) && !covers(&zeros, offset + bit as u64 / 8)
    };
    Ok(!zeros.is_empty() && !(0..8 * HEAD_BYTES).any(is_flipped))
}

/// Whether unwritten sectors are why a record of the log `name` fails its checksum.
pub fn explain_body(frames: &Frames, name: &str, frame: &Frame) -> Result<bool, StoreError> {
    let mut zeros = frames.zero_sectors(frame.offset..frame.end())?;
    zeros.retain(|sector| sector.end > frame.body_offset());
    let has_long_run = zeros.iter().any(|it| it.end.min(frame.end()) - it.start >= LONG_RUN);
    let is_flipped = |(place, mask): (usize, u8)| {
        let mut mended = frame.body.clone();
        mended[place] ^= mask;
        !covers(&zeros, frame.body_offset() + place as u64)
            && is_original(name, &mended, place, mask).unwrap_or(!has_long_run)
    };
    Ok(!zeros.is_empty() && !wrong_bytes(frame).any(is_flipped))
}

fn covers(sectors: &[Range<u64>], offset: u64) -> bool {
    sectors.iter().any(|sector| sector.contains(&offset))
}

/// Each place and mask at which one changed byte would give the body its checksum. It runs the
/// CRC backwards from the mismatch, until all that is left fits in a byte.
fn wrong_bytes(frame: &Frame) -> impl Iterator<Item = (usize, u8)> {
    let unshift = |crc: u32, _| if crc >> 31 == 1 { (crc ^ POLYNOMIAL) << 1 | 1 } else { crc << 1 };
    let mut crc = frame.mismatch;
    (0..frame.body.len()).rev().filter_map(move |place| {
        crc = (0..8).fold(crc, unshift);
        Some((place, u8::try_from(crc).ok()?))
    })
}

/// Whether `mended` is what was written, or `None` for a log without transactions. In a record
/// of 1 MiB, some byte fits the checksum by chance one time in 16, so it takes a second opinion.
fn is_original(name: &str, mended: &[u8], place: usize, mask: u8) -> Option<bool> {
    if name == PAYLOADS.0 {
        Some(match codec::decode(mended) {
            Ok(PayloadRecord::Held(it) | PayloadRecord::Carried { payload: it, .. }) => {
                Payload::hash_body(&it.body) == it.header.body_hash
            }
            other => other.is_ok() && mask.is_power_of_two(),
        })
    } else if name == PROPOSER.0 {
        // These have no hash, so only the likeliest changes count. A hole over the start of a
        // transaction leaves it without gas.
        let is_likely = mask.is_power_of_two() || mask == u8::MAX || mended[place] == 0;
        Some(match codec::decode(mended) {
            Ok(ProposerRecord::Accepted(all)) => is_likely && all.iter().all(|it| it.gas > 0),
            other => other.is_ok() && is_likely,
        })
    } else {
        None
    }
}
