//! Work that comes out alike at every node, and so is done once for all of them.

use std::{cell::OnceCell, collections::VecDeque};

use amp::{codec, gossip::Message, limits, types::Payload};
use amp_nodes::{
    identity::Identity,
    net::frame::{Frame, LENGTH_BYTES},
};

/// Validators check a payload at about the same time, so few verdicts need be kept.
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

/// What the application has said of the latest payloads. Its check must be stateless.
#[derive(Default)]
pub struct Verdicts(VecDeque<(Payload, bool)>);

impl Verdicts {
    pub fn is_valid(&mut self, payload: &Payload, identity: &Identity) -> bool {
        if let Some((_, is_valid)) = self.0.iter().find(|(known, _)| known == payload) {
            return *is_valid;
        }
        let is_valid = identity.is_valid(payload);
        self.0.truncate(VERDICTS - 1);
        self.0.push_front((payload.clone(), is_valid));
        is_valid
    }
}
