//! The one canonical encoding of all that is signed, hashed, sent or stored: Borsh.
//!
//! Decoding never allocates much ahead of the bytes that it has really read, so a forged length
//! costs nothing.

use borsh::{BorshDeserialize, BorshSerialize};

/// Bytes that are not the encoding of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(#[from] std::io::Error);

pub fn encode<T: BorshSerialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Appends the encoding of `value` to a sink that cannot fail, such as a vector or a hasher.
pub fn encode_into<T: BorshSerialize + ?Sized>(value: &T, sink: &mut impl std::io::Write) {
    value.serialize(sink).expect("our types hold no float and no collection of 2^32 items");
}

/// Decodes all of `bytes`; anything left over is an error.
pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, DecodeError> {
    Ok(borsh::from_slice(bytes)?)
}

pub(crate) fn malformed(cause: &'static str) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, cause)
}

/// Makes a type's `Display` and `FromStr` its form in JSON and TOML.
macro_rules! serde_as_text {
    ($name:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(input)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

#[cfg(test)]
mod tests;
