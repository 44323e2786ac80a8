//! The messages that a tamperer has seen, as fields: the latest of each kind, and a few old ones.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rand::{RngExt, seq::IteratorRandom};
use rand_chacha::ChaCha8Rng;

use super::fields::Fields;

/// For each kind. The latest are enough for a quorum of one step's votes among 64 validators.
const LATEST: usize = 48;
const OLD: usize = 8;
/// A message that takes more memory than this is not kept.
const MESSAGE_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct Memory(BTreeMap<usize, Seen>);

#[derive(Default)]
struct Seen {
    /// The newest comes first.
    latest: VecDeque<Fields>,
    /// A sample of the rest, which thins out with age.
    old: VecDeque<Fields>,
    evicted: u64,
}

impl Memory {
    pub fn keep(&mut self, kind: usize, fields: Fields) {
        if fields.iter().map(|it| size_of_val(it) + it.len()).sum::<usize>() > MESSAGE_BYTES {
            return;
        }
        let seen = self.0.entry(kind).or_default();
        if seen.latest.contains(&fields) {
            return;
        }
        seen.latest.push_front(fields);
        if seen.latest.len() > LATEST
            && let Some(oldest) = seen.latest.pop_back()
        {
            seen.evicted += 1;
            // Place k is replaced half as often as place k - 1.
            match seen.old.get_mut(seen.evicted.trailing_zeros() as usize % OLD) {
                Some(place) => *place = oldest,
                None => seen.old.push_back(oldest),
            }
        }
    }

    /// All that is kept of `kind`, the newest first.
    pub fn of(&self, kind: usize) -> impl Iterator<Item = &Fields> {
        self.0.get(&kind).into_iter().flat_map(|seen| seen.latest.iter().chain(&seen.old))
    }

    pub fn any_kind(&self, rng: &mut ChaCha8Rng) -> Option<usize> {
        self.0.keys().copied().choose(rng)
    }

    /// A message of `kind`: as often one of the last few as any other.
    pub fn pick(&self, kind: usize, rng: &mut ChaCha8Rng) -> Option<&Fields> {
        let among = if rng.random_bool(0.5) { 4 } else { LATEST + OLD };
        self.of(kind).take(among).choose(rng)
    }

    /// A field of `size` bytes from some recent message.
    pub fn field(&self, size: usize, rng: &mut ChaCha8Rng) -> Option<Bytes> {
        let recent = self.0.values().flat_map(|seen| seen.latest.iter().take(2));
        let sized: Vec<&Bytes> = recent.flatten().filter(|it| it.len() == size).collect();
        sized.into_iter().choose(rng).cloned()
    }
}
