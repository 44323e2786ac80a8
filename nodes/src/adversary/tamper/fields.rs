//! Takes any Borsh value apart into its fields, and puts fields together again.
//!
//! Borsh writes each number, tag, length and byte string with one call, and reads it with one. So
//! the calls show where the fields lie, with no knowledge of the type.

use std::io::{self, Read, Write};

use amp::codec;
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

/// The sizes of an enum's or an option's tag, of a node's index, and of a list's length. Other
/// fields have these sizes too; an edit that mistakes one does not decode, and is not used.
pub const TAG: usize = 1;
pub const INDEX: usize = 2;
pub const LENGTH: usize = 4;
pub const DIGEST: usize = size_of::<amp::crypto::Hash>();
pub const SIGNATURE: usize = size_of::<amp::crypto::Signature>();

/// How many nested enums an opening goes into.
const OPENING_TAGS: usize = 2;

pub type Fields = Vec<Bytes>;

#[derive(Default)]
struct Recorder {
    bytes: Vec<u8>,
    sizes: Vec<usize>,
}

impl Write for Recorder {
    fn write(&mut self, field: &[u8]) -> io::Result<usize> {
        self.bytes.extend_from_slice(field);
        self.sizes.push(field.len());
        Ok(field.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn split(value: &impl BorshSerialize) -> Fields {
    let mut recorder = Recorder::default();
    codec::encode_into(value, &mut recorder);
    let mut bytes = Bytes::from(recorder.bytes);
    recorder.sizes.into_iter().map(|size| bytes.split_to(size)).collect()
}

pub fn join<T: BorshDeserialize>(fields: &[Bytes]) -> Option<T> {
    codec::decode(&fields.concat()).ok()
}

/// The first eight bytes of `field`, as a number.
pub fn number(field: &[u8]) -> u64 {
    field.iter().take(8).rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// `number` as a field of `size` bytes.
pub fn field(number: u64, size: usize) -> Bytes {
    number.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size).collect()
}

/// Gives the decoder some tags, and notes the size of the field that it asks for after them.
struct Probe<'a> {
    tags: &'a [u8],
    next_size: Option<usize>,
}

impl Read for Probe<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.tags.is_empty() {
            self.next_size = Some(out.len());
        }
        self.tags.read(out)
    }
}

/// The runs of tags with which a `T` can begin: one for each variant, as the decoder reveals them.
pub fn openings<T: BorshDeserialize>() -> Vec<Vec<u8>> {
    let (mut openings, mut untried): (Vec<Vec<u8>>, Vec<Vec<u8>>) = (Vec::new(), vec![Vec::new()]);
    while let Some(tags) = untried.pop() {
        let mut probe = Probe { tags: &tags, next_size: None };
        let is_whole = T::deserialize_reader(&mut probe).is_ok();
        match probe.next_size {
            Some(TAG) if tags.len() < OPENING_TAGS => {
                untried.extend((0..=u8::MAX).map(|tag| [&tags[..], &[tag]].concat()));
            }
            None if !is_whole => {}
            _ => openings.push(tags),
        }
    }
    openings
}
