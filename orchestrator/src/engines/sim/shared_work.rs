//! Work that comes out alike at every node, and so is done once for all of them.

use std::{cell::OnceCell, collections::VecDeque, sync::Arc};

use amp::{
    codec,
    gossip::Message,
    limits,
    sealing::{Committee, Decoded, OpeningJob, OpeningResult},
    types::{Payload, SignedShares, ValidatorId},
};
use amp_nodes::{
    identity::Identity,
    net::frame::{Frame, LENGTH_BYTES},
};

/// Validators check the same thing at about the same time, so few verdicts need be kept.
const VERDICTS: usize = 64;

/// A frame on its way to any number of nodes. The first to get it decodes it.
pub struct Parcel {
    pub frame: Frame,
    message: OnceCell<Option<Message>>,
}

impl Parcel {
    pub fn new(frame: Frame) -> Self {
        Self { frame, message: OnceCell::new() }
    }

    /// `None` if the frame is malformed.
    pub fn message(&self) -> Option<&Message> {
        let bytes = &self.frame.bytes[LENGTH_BYTES..];
        let decode = || codec::decode(bytes).ok().filter(|_| bytes.len() <= limits::FRAME_BYTES);
        self.message.get_or_init(decode).as_ref()
    }
}

/// What some check has said of its latest inputs.
struct Recent<K, V>(VecDeque<(K, V)>);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<K: Clone + PartialEq, V: Clone> Recent<K, V> {
    fn get_or_check(&mut self, input: &K, check: impl FnOnce() -> V) -> V {
        if let Some((_, verdict)) = self.0.iter().find(|(known, _)| known == input) {
            return verdict.clone();
        }
        let verdict = check();
        self.0.truncate(VERDICTS - 1);
        self.0.push_front((input.clone(), verdict.clone()));
        verdict
    }
}

/// The checks that depend on nothing but their input.
#[derive(Default)]
pub struct Verdicts {
    on_payloads: Recent<Payload, bool>,
    /// Validators that have forked may hold different committees for one epoch.
    on_shares: Recent<(SignedShares, Arc<Committee>), Option<Decoded>>,
}

impl Verdicts {
    pub fn is_valid(&mut self, payload: &Payload, identity: &Identity) -> bool {
        self.on_payloads.get_or_check(payload, || identity.is_valid(payload))
    }

    /// What [`Identity::open`] gives.
    pub fn open(&mut self, job: OpeningJob, identity: &Identity) -> OpeningResult {
        job.run_with(ValidatorId(identity.name.index), &identity.key, |committee, shares| {
            let input = (shares.clone(), committee.clone());
            self.on_shares.get_or_check(&input, || committee.verify(shares))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_runs_once_for_each_input_until_that_is_crowded_out() {
        let (mut recent, mut checked) = (Recent::default(), Vec::new());
        let inputs = (0..VERDICTS).chain(0..=VERDICTS).chain([1, 0]);
        for input in inputs {
            let verdict = recent.get_or_check(&input, || {
                checked.push(input);
                2 * input
            });
            assert_eq!(verdict, 2 * input);
        }
        assert_eq!(checked, (0..=VERDICTS).chain([0]).collect::<Vec<_>>());
    }
}
