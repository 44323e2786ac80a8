//! The ways to make one message out of another, for any type that Borsh encodes.
//!
//! Each makes one small change. A message with a single flaw gets past every check but one, so it
//! shows whether that one is there.

use std::{
    io::{self, Read},
    marker::PhantomData,
};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use rand_chacha::ChaCha8Rng;

use super::{
    compose::{compose, refit},
    fields::{DIGEST, Fields, INDEX, SIGNATURE, TAG, field, join, number, openings, split},
    lists::List,
    memory::Memory,
};

/// The fields at the front of a message say what it is about, so they get more of the changes.
const FRONT_FIELDS: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Mutation {
    /// Changes one field.
    Field,
    /// Takes a run of fields from another message.
    Swap,
    /// Drops, repeats or reorders a list's items.
    List,
    /// Makes a list longer than its limit.
    Inflate,
    /// Repeats an earlier message.
    Replay,
    /// Puts another node's name on a message, or its own on another's.
    Impersonate,
    /// Builds a message of any kind out of the fields of others.
    Compose,
}

pub struct Mutator<T> {
    pub memory: Memory,
    /// The index of the node that tampers, and how many indexes there are to choose from.
    own_index: u16,
    indexes: u16,
    openings: Vec<Vec<u8>>,
    message: PhantomData<fn() -> T>,
}

impl<T: BorshSerialize + BorshDeserialize> Mutator<T> {
    pub fn new(own_index: u16, indexes: u16) -> Self {
        let (memory, openings) = (Memory::default(), openings::<T>());
        Self { memory, own_index, indexes, openings, message: PhantomData }
    }

    /// Composes only the variants whose plainest message `is_wanted`, if there are any.
    pub fn prefer(&mut self, is_wanted: impl Fn(&T) -> bool) {
        let plainest = |tags: &[u8]| T::deserialize_reader(&mut tags.chain(io::repeat(0)));
        let is_wanted = |tags: &Vec<u8>| plainest(tags).is_ok_and(|it| is_wanted(&it));
        if self.openings.iter().any(is_wanted) {
            self.openings.retain(is_wanted);
        }
    }

    /// One attempt to make a message out of `donor`, which is of `kind`.
    pub fn mutate(
        &self,
        mutation: Mutation,
        kind: usize,
        donor: &Fields,
        rng: &mut ChaCha8Rng,
    ) -> Option<T> {
        match mutation {
            Mutation::Field => self.change_field(donor, rng),
            Mutation::Swap => join(&self.swap(kind, donor, rng)?),
            Mutation::List => join(&List::find::<T>(donor, rng)?.edit(rng)),
            Mutation::Inflate => join(&List::find::<T>(donor, rng)?.inflate(rng)),
            Mutation::Replay => join(self.memory.pick(kind, rng)?),
            Mutation::Impersonate => join(&self.impersonate(donor, rng)?),
            Mutation::Compose => self.compose(kind, donor, rng),
        }
    }

    fn change_field(&self, donor: &Fields, rng: &mut ChaCha8Rng) -> Option<T> {
        let (at, mut fields) = (pick_place(donor, rng)?, donor.clone());
        let (size, old) = (donor[at].len(), number(&donor[at]));
        fields[at] = match rng.random_range(0..8) {
            0..=2 if size <= 8 => field(old.wrapping_add(1), size),
            3 | 4 if size <= 8 => field(old.wrapping_sub(1), size),
            5 if size <= 16 => vec![*[0, u8::MAX].choose(rng)?; size].into(),
            0..=3 | 6 => self.memory.field(size, rng)?,
            _ => flip_bit(&donor[at], rng),
        };
        join(&fields).or_else(|| refit(&fields, &self.memory, rng).filter(|_| size == TAG))
    }

    fn swap(&self, kind: usize, donor: &Fields, rng: &mut ChaCha8Rng) -> Option<Fields> {
        let other_kind = if rng.random_bool(0.8) { kind } else { self.memory.any_kind(rng)? };
        let other = self.memory.pick(other_kind, rng)?;
        // From a list's length on, the other's list takes the place of the donor's whole.
        let list = rng.random_bool(0.3).then(|| List::find::<T>(donor, rng)).flatten();
        let at = list.map(|it| it.at).or_else(|| pick_place(donor, rng))?;
        let fits = |from: &usize| other.get(*from).is_some_and(|it| it.len() == donor[at].len());
        let from = Some(at).filter(fits).or_else(|| (0..other.len()).filter(fits).choose(rng))?;
        if rng.random_bool(0.6) {
            return Some([&donor[..at], &other[from..]].concat());
        }
        let pairs = donor[at..].iter().zip(&other[from..]).take(rng.random_range(1..=4));
        let run = pairs.take_while(|(old, new)| old.len() == new.len()).count();
        Some([&donor[..at], &other[from..from + run], &donor[at + run..]].concat())
    }

    fn impersonate(&self, donor: &Fields, rng: &mut ChaCha8Rng) -> Option<Fields> {
        let mut places = (0..donor.len()).filter(|at| donor[*at].len() == INDEX);
        let at = if rng.random_bool(0.6) { places.next() } else { places.choose(rng) }?;
        let is_own = number(&donor[at]) == u64::from(self.own_index);
        // The index past the last is nobody's, or a guest's.
        let other = rng.random_range(0..=self.indexes);
        let index = if !is_own && rng.random_bool(0.4) { self.own_index } else { other };
        let mut fields = donor.clone();
        fields[at] = field(index.into(), INDEX);
        Some(fields)
    }

    fn compose(&self, kind: usize, donor: &Fields, rng: &mut ChaCha8Rng) -> Option<T> {
        let opening = self.openings.choose(rng)?;
        let (whole, misfits): (T, usize) = compose(opening, (kind, donor), &self.memory, rng)?;
        // The messages worth sending are those that quote their donors, signatures and all.
        let mut fields = split(&whole);
        let largest = donor.iter().map(Bytes::len).filter(|size| *size <= SIGNATURE).max();
        let quotes = fields.iter().any(|it| Some(it.len()) == largest && donor.contains(it));
        if !(misfits == 0 && quotes || rng.random_bool(0.1)) {
            return None;
        }
        let flawed = match rng.random_range(0..8) {
            0..=3 => {
                // Another digest makes a quotation say something else, or spoils its signature.
                let digests = fields.iter_mut().filter(|it| it.len() >= DIGEST);
                digests.choose(rng).into_iter().for_each(|it| *it = flip_bit(it, rng));
                join(&fields)
            }
            4 => self.mutate(Mutation::Field, kind, &fields, rng),
            5 => self.mutate(Mutation::List, kind, &fields, rng),
            _ => None,
        };
        flawed.or(Some(whole))
    }
}

fn flip_bit(field: &[u8], rng: &mut ChaCha8Rng) -> Bytes {
    let mut bytes = field.to_vec();
    bytes[rng.random_range(0..field.len())] ^= 1 << rng.random_range(0..8);
    bytes.into()
}

/// Draws a size first, so that a long list of ids does not get all the changes.
fn pick_place(fields: &[Bytes], rng: &mut ChaCha8Rng) -> Option<usize> {
    let end = if rng.random_bool(0.3) { FRONT_FIELDS.min(fields.len()) } else { fields.len() };
    // The first field says what type of message it is, which `compose` is there to change.
    let places = usize::from(end > 1)..end;
    let mut sizes: Vec<usize> = fields[places.clone()].iter().map(Bytes::len).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let size = *sizes.choose(rng)?;
    places.filter(|at| fields[*at].len() == size).choose(rng)
}
