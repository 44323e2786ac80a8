//! Large payloads on their way from consensus to the finalizer, which then need not read them back.
//!
//! It only saves work: all that it holds is in the log too.

use std::collections::HashMap;

use amp::{crypto::PayloadId, types::Payload};

use crate::limits;

/// A smaller payload costs next to nothing to read back.
const LEAST_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct PayloadCache {
    payloads: HashMap<PayloadId, Payload>,
    bytes: usize,
}

impl PayloadCache {
    /// When it is full, the older payloads stay, since they will be wanted first.
    pub fn offer(&mut self, id: PayloadId, payload: &Payload) {
        let size = payload.body.len();
        if size >= LEAST_BYTES
            && self.bytes + size <= limits::PAYLOAD_CACHE_BYTES
            && self.payloads.insert(id, payload.clone()).is_none()
        {
            self.bytes += size;
        }
    }

    pub fn get(&self, id: &PayloadId) -> Option<&Payload> {
        self.payloads.get(id)
    }

    pub fn take(&mut self, id: &PayloadId) -> Option<Payload> {
        self.payloads.remove(id).inspect(|payload| self.bytes -= payload.body.len())
    }
}

#[cfg(test)]
mod tests {
    use amp::{
        crypto::{Hash, SecretKey},
        types::{Header, ProposerId},
    };

    use super::*;

    fn payload(sequence: usize, size: usize) -> Payload {
        let key = SecretKey::from_seed([1; 32]);
        let header = Header {
            proposer: ProposerId(0),
            key: key.public(),
            sequence: sequence as u32,
            fifo: false,
            expiry: None,
            body_hash: Hash::ZERO,
        };
        Payload { header: key.sign(&Hash::ZERO, header), body: vec![0; size].into() }
    }

    #[test]
    fn it_keeps_the_oldest_large_payloads_that_fit_and_gives_each_once() {
        let mut payload_cache = PayloadCache::default();
        let small = payload(9, LEAST_BYTES - 1);
        let [a, b, c] = [0, 1, 2].map(|it| payload(it, limits::PAYLOAD_CACHE_BYTES / 2));
        for payload in [&small, &a, &a, &b, &c] {
            payload_cache.offer(payload.id(), payload);
        }
        let mut has = |it: &Payload| payload_cache.take(&it.id()).is_some_and(|taken| taken == *it);
        assert_eq!([&small, &a, &a, &b, &c].map(&mut has), [false, true, false, true, false]);
        assert_eq!(payload_cache.bytes, 0);
    }
}
