//! Builds a message of any variant out of the fields of others, by answering the decoder's reads.
//!
//! A message that quotes others, as a polka quotes prevotes, has their fields in the same order. So
//! it is enough to walk through one donor after another, and skip what the decoder has no use for.

use std::io::{self, Read};

use borsh::BorshDeserialize;
use bytes::Bytes;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{
    fields::{Fields, LENGTH, SIGNATURE, TAG, field},
    memory::Memory,
};

/// A message that needs more fields than this from outside its first donor is given up.
const FOREIGN_FIELDS: usize = 512;

/// A `T` that begins with `opening` and is made of `donor` and the messages most like it. Also
/// returns how many of its fields none of those had.
pub fn compose<T: BorshDeserialize>(
    opening: &[u8],
    (kind, donor): (usize, &Fields),
    memory: &Memory,
    rng: &mut ChaCha8Rng,
) -> Option<(T, usize)> {
    let distance = |other: &Fields| donor.iter().zip(other).filter(|(a, b)| a != b).count();
    let others = memory.of(kind).filter(|it| *it != donor).map(|it| (distance(it), it));
    let mut donors: Vec<(usize, &Fields)> = [(0, donor)].into_iter().chain(others).collect();
    donors.sort_by_key(|(distance, _)| *distance);
    // The votes of one step differ from each other in the fewest fields.
    let nearest = donors.get(1).map_or(0, |(distance, _)| *distance);
    let peers = donors.iter().filter(|(distance, _)| *distance <= nearest).count();
    let length = if rng.random_bool(0.6) { peers } else { rng.random_range(1..=peers) };
    let second = if rng.random_bool(0.6) { 0 } else { rng.random_range(0..donors.len()) };
    let donors: Vec<&[Bytes]> = donors.into_iter().map(|(_, it)| without_tags(it)).collect();
    let mut reader = Reader {
        rest: donors[0],
        has_taken: false,
        donors: &donors,
        next_donor: second,
        may_skip: true,
        length,
        foreign: 0,
        misfits: 0,
        memory,
        rng,
    };
    let value = T::deserialize_reader(&mut opening.chain(&mut reader)).ok()?;
    Some((value, reader.misfits))
}

/// Decodes `fields` after a tag in them has changed, so that some are missing or left over.
pub fn refit<T: BorshDeserialize>(
    fields: &[Bytes],
    memory: &Memory,
    rng: &mut ChaCha8Rng,
) -> Option<T> {
    let mut reader = Reader {
        rest: fields,
        has_taken: true,
        donors: &[],
        next_donor: 0,
        may_skip: rng.random_bool(0.5),
        length: rng.random_range(0..3),
        foreign: 0,
        misfits: 0,
        memory,
        rng,
    };
    T::deserialize_reader(&mut reader).ok()
}

fn without_tags(fields: &[Bytes]) -> &[Bytes] {
    &fields[fields.iter().take_while(|it| it.len() == TAG).count()..]
}

struct Reader<'a> {
    /// What is left of the present donor, and whether any of it has been used.
    rest: &'a [Bytes],
    has_taken: bool,
    donors: &'a [&'a [Bytes]],
    next_donor: usize,
    may_skip: bool,
    /// The length of a list for which the donor has none.
    length: usize,
    foreign: usize,
    misfits: usize,
    memory: &'a Memory,
    rng: &'a mut ChaCha8Rng,
}

impl Reader<'_> {
    fn next(&mut self, size: usize) -> Option<Bytes> {
        let find = |fields: &[Bytes]| fields.iter().position(|it| it.len() == size);
        let next_donor = self.donors.get(self.next_donor).copied().unwrap_or_default();
        let is_structure = size == TAG || size == LENGTH;
        // A field that the next donor begins with most likely begins the next quotation.
        let may_skip =
            self.may_skip && find(next_donor) != Some(0) && (self.has_taken || !is_structure);
        if let Some(at) = find(self.rest).filter(|at| *at == 0 || may_skip) {
            return Some(self.take(at));
        }
        self.foreign += 1;
        if self.foreign > FOREIGN_FIELDS {
            return None;
        }
        match (size, find(next_donor)) {
            (TAG, _) => Some(field(self.rng.random_range(0..2), TAG)),
            (LENGTH, _) => Some(field(self.length as u64, LENGTH)),
            (_, Some(at)) => {
                self.rest = next_donor;
                self.next_donor = (self.next_donor + 1) % self.donors.len();
                Some(self.take(at))
            }
            (_, None) => {
                self.misfits += 1;
                let invented = (size <= SIGNATURE).then(|| field(0, size));
                self.memory.field(size, self.rng).or(invented)
            }
        }
    }

    fn take(&mut self, at: usize) -> Bytes {
        let taken = self.rest[at].clone();
        (self.rest, self.has_taken) = (&self.rest[at + 1..], true);
        taken
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        out.copy_from_slice(&self.next(out.len()).ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(out.len())
    }
}
