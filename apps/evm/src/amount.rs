//! Numbers as people write them in a testnet file or a request.

use std::fmt;

use alloy_primitives::U256;
use serde::{
    Deserialize, Deserializer,
    de::{self, Unexpected, Visitor},
};

pub const GWEI: u64 = 1_000_000_000;

/// A whole number, or text such as `"0x10"`, `"1000"`, `"3 gwei"` or `"1.5 ether"`. TOML has no
/// number above 2^63, which is less than ten ether.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amount(pub U256);

pub fn ether(count: u64) -> U256 {
    U256::from(count) * U256::from(GWEI) * U256::from(GWEI)
}

impl Amount {
    fn parse(text: &str) -> Option<U256> {
        let text = text.trim().to_lowercase().replace('_', "");
        if let Some(digits) = text.strip_prefix("0x") {
            return U256::from_str_radix(digits, 16).ok().filter(|_| !digits.is_empty());
        }
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let decimals: usize = match unit {
            "" | "wei" => 0,
            "gwei" => 9,
            "ether" | "eth" => 18,
            _ => return None,
        };
        let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
        let digits = format!("{whole}{fraction:0<decimals$}");
        let is_exact = !whole.is_empty() && fraction.len() <= decimals;
        U256::from_str_radix(&digits, 10).ok().filter(|_| is_exact)
    }

    /// The amount as a smaller type, or an error that names `key`.
    pub fn narrow<T: TryFrom<U256>>(self, key: &str) -> Result<T, String> {
        let bits = 8 * size_of::<T>();
        T::try_from(self.0).map_err(|_| format!("`{key}`: {} does not fit {bits} bits", self.0))
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

impl Visitor<'_> for Amount {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a whole number, or text such as "0x10", "3 gwei" or "1.5 ether""#)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self, E> {
        Ok(Self(U256::from(number)))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        Self::parse(text).map(Self).ok_or_else(|| E::invalid_value(Unexpected::Str(text), &self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_exactly_or_not_at_all() {
        for (text, wei) in
            [("0X1f", 31), (" 1_000 ", 1000), ("3 Gwei", 3 * GWEI), ("0.5gwei", GWEI / 2)]
        {
            assert_eq!(Amount::parse(text), Some(U256::from(wei)), "{text}");
        }
        assert_eq!(Amount::parse("10000 ether"), Some(ether(10_000)));
        let huge = format!("{} ether", U256::MAX);
        for text in
            ["", "0x", "ether", "1.5", "-1", "1e18", "1,5 ether", "1 btc", "1.2.3 eth", &huge]
        {
            assert_eq!(Amount::parse(text), None, "{text}");
        }
    }
}
