//! A frame is a four-byte big-endian length and that many bytes of Borsh.

use amp::{
    codec,
    gossip::{Kind, Message},
};
use borsh::BorshSerialize;
use bytes::Bytes;
use tokio_util::codec::LengthDelimitedCodec;

pub const LENGTH_BYTES: usize = 4;

/// An encoded message. All its receivers share the bytes.
#[derive(Clone, Debug)]
pub struct Frame {
    pub kind: Kind,
    /// With the length in front, as it goes on the wire.
    pub bytes: Bytes,
}

pub fn encode(message: &Message) -> Frame {
    Frame { kind: message.kind(), bytes: delimit(message) }
}

pub fn delimit(value: &impl BorshSerialize) -> Bytes {
    let mut bytes: Vec<u8> = Vec::with_capacity(codec::USUAL_BYTES);
    bytes.extend([0; LENGTH_BYTES]);
    codec::encode_into(value, &mut bytes);
    let length = (bytes.len() - LENGTH_BYTES) as u32;
    bytes[..LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
    bytes.into()
}

/// Splits a stream into frames. It refuses a length over `limit` before it reserves anything.
pub fn splitter(limit: usize) -> LengthDelimitedCodec {
    LengthDelimitedCodec::builder().max_frame_length(limit).new_codec()
}
