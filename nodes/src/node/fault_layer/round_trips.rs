//! Times the round trips to peers, for the debug log.
//!
//! A peer answers a request for a payload at once, and the answer names the payload. So these
//! exchanges measure the link with no message of their own.

use std::collections::BTreeMap;

use amp::{crypto::PayloadId, effect::Time, gossip::Message, types::NodeName};

/// The payload that each peer was last asked for, and when.
#[derive(Default)]
pub struct RoundTrips(BTreeMap<NodeName, (PayloadId, Time)>);

impl RoundTrips {
    pub fn sent(&mut self, to: NodeName, message: &Message, now: Time) {
        if let Message::Want(ids) = message
            && let Some(id) = ids.first()
            && tracing::enabled!(tracing::Level::DEBUG)
        {
            // The answer to a request that was repeated may be to either try.
            if self.0.remove(&to).is_none_or(|(awaited, _)| !ids.contains(&awaited)) {
                self.0.insert(to, (*id, now));
            }
        }
    }

    pub fn received(&mut self, from: NodeName, message: &Message, now: Time) {
        if let Message::Payload(payload) = message
            && let Some(&(id, asked)) = self.0.get(&from)
            && id == payload.header.id()
        {
            self.0.remove(&from);
            let micros = now.saturating_sub(asked).as_micros() as u64;
            tracing::debug!(peer = %from, micros, "round trip");
        }
    }
}
