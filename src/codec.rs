//! The one canonical encoding of all that is signed, hashed, sent or stored: Borsh.
//!
//! Decoding never allocates much ahead of the bytes that it has really read, so a forged length
//! costs nothing.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

/// Bytes that are not the encoding of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(#[from] io::Error);

/// Room for a vote. A buffer that starts with less is copied several times as it grows.
pub const USUAL_BYTES: usize = 512;

pub fn encode<T: BorshSerialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Appends the encoding of `value` to a sink that cannot fail, such as a vector or a hasher.
pub fn encode_into<T: BorshSerialize + ?Sized>(value: &T, sink: &mut impl Write) {
    value.serialize(sink).expect("our types hold no float and no collection of 2^32 items");
}

/// Decodes all of `bytes`; anything left over is an error.
pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, DecodeError> {
    Ok(borsh::from_slice(bytes)?)
}

/// A length that no list can have.
const ADDITION_FOLLOWS: u32 = u32::MAX;

/// Writes a list, and before it whatever format 2 adds to the type that holds the list.
///
/// Format 1 left no room for a tag, so the addition is announced in the place of the list's length.
/// Without one, the bytes are those of the list alone.
pub(crate) fn write_with_addition<A: BorshSerialize, T: BorshSerialize>(
    addition: Option<&A>,
    list: &[T],
    out: &mut impl Write,
) -> io::Result<()> {
    if let Some(addition) = addition {
        (ADDITION_FOLLOWS, addition).serialize(out)?;
    }
    list.serialize(out)
}

pub(crate) fn read_with_addition<A: BorshDeserialize, T: BorshDeserialize>(
    input: &mut impl Read,
) -> io::Result<(Option<A>, Vec<T>)> {
    match u32::deserialize_reader(input)? {
        ADDITION_FOLLOWS => <(A, Vec<T>)>::deserialize_reader(input).map(|it| (Some(it.0), it.1)),
        length => Ok((None, Vec::deserialize_reader(&mut length.to_le_bytes().chain(input))?)),
    }
}

pub(crate) fn malformed(cause: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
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
