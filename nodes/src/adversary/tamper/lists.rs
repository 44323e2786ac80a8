//! Finds the lists among a message's fields, and drops, repeats or reorders their items.

use borsh::BorshDeserialize;
use bytes::Bytes;
use rand::{RngExt, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::fields::{Fields, LENGTH, TAG, field, join, number};

/// The ends of an item that are tried, for each field that may be a length.
const WIDTHS_TRIED: usize = 12;
/// A list is inflated to one more item than a power of two, up to this size. Limits are such
/// powers.
const INFLATED_BYTES: usize = 256 * 1024;

/// A length, and the first of the items after it, as many as have the same shape.
pub struct List<'a> {
    fields: &'a [Bytes],
    /// Where the length is.
    pub at: usize,
    items: Vec<&'a [Bytes]>,
    /// Whether it is a string of bytes, which comes as a single field.
    is_bytes: bool,
}

impl<'a> List<'a> {
    /// One of the lists in a `T` that are not empty.
    pub fn find<T: BorshDeserialize>(fields: &'a [Bytes], rng: &mut ChaCha8Rng) -> Option<Self> {
        let mut places: Vec<usize> =
            (0..fields.len()).filter(|at| fields[*at].len() == LENGTH).collect();
        places.shuffle(rng);
        places.into_iter().take(8).find_map(|at| Self::at::<T>(fields, at))
    }

    /// A field is a length if the message still decodes with one less in it and an item gone.
    fn at<T: BorshDeserialize>(fields: &'a [Bytes], at: usize) -> Option<Self> {
        let (length, rest) = (number(&fields[at]) as usize, &fields[at + 1..]);
        let first_size = rest.first().filter(|_| length > 0)?.len();
        let list = |items: Vec<&'a [Bytes]>, is_bytes: bool| Self { fields, at, items, is_bytes };
        let can_lose_first = |it: &Self| join::<T>(&it.with(it.items[1..].to_vec())).is_some();
        if first_size == length && length > 1 {
            let bytes = list(vec![&rest[..1]], true);
            if can_lose_first(&bytes) {
                return Some(bytes);
            }
        }
        let may_end = |width: &usize| length == 1 || rest[*width].len() == first_size;
        let widths = (1..rest.len()).filter(may_end).take(WIDTHS_TRIED).chain([rest.len()]);
        let mut lists = widths.filter(|_| length <= rest.len()).map(|width| {
            let is_alike = |item: &&[Bytes]| {
                item.iter().map(Bytes::len).eq(rest[..width].iter().map(Bytes::len))
            };
            list(rest.chunks(width).take(length).take_while(is_alike).collect(), false)
        });
        lists.find(can_lose_first)
    }

    /// The message with `items` in place of the list's own.
    fn with(&self, items: Vec<&[Bytes]>) -> Fields {
        let count = |items: &[&[Bytes]]| match self.is_bytes {
            true => items.iter().map(|item| item[0].len()).sum(),
            false => items.len(),
        };
        let length = number(&self.fields[self.at]) as usize - count(&self.items) + count(&items);
        let end = self.at + 1 + self.items.iter().map(|item| item.len()).sum::<usize>();
        let length = [field(length as u64, LENGTH)];
        [&self.fields[..self.at], &length, &items.concat(), &self.fields[end..]].concat()
    }

    pub fn edit(&self, rng: &mut ChaCha8Rng) -> Fields {
        let mut items = self.items.clone();
        let [one, other] = [(); 2].map(|()| rng.random_range(0..items.len()));
        match rng.random_range(0..8) {
            0 | 1 => drop(items.remove(one)),
            2..=4 => items.truncate(one),
            5 | 6 => items.insert(one, items[one]),
            _ if rng.random_bool(0.5) => items[one] = items[other],
            _ => items.swap(one, other),
        }
        self.with(items)
    }

    /// Makes the list far longer than a correct node would.
    pub fn inflate(&self, rng: &mut ChaCha8Rng) -> Fields {
        let item = self.items[0];
        let size: usize = item.iter().map(Bytes::len).sum();
        if self.is_bytes {
            // Anything shorter could be legal, and would cost each receiver a long check.
            let copies = amp::limits::PAYLOAD_BYTES / size + 1;
            return self.with(vec![&[item[0].repeat(copies).into()]]);
        }
        let most = (INFLATED_BYTES / size).clamp(2, amp::limits::EXTENSION_IDS).ilog2();
        let count = (1 << if rng.random_bool(0.5) { most } else { rng.random_range(1..=most) }) + 1;
        // The copies are told apart in ascending order, as a set's items must be.
        let copy = |serial: u16| {
            let mut first = item[0].to_vec();
            if first.len() > TAG {
                first.iter_mut().rev().zip(serial.to_le_bytes()).for_each(|(old, new)| *old = new);
            }
            [&[first.into()], &item[1..]].concat()
        };
        let copies: Vec<Fields> = (0..count).map(copy).collect();
        self.with(copies.iter().map(Vec::as_slice).collect())
    }
}
