//! Reads the JSON of `tx send`. A plain parser would keep the last of two values for one key.

use std::{collections::HashSet, fmt};

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::spec::input::quote;

pub(super) fn read_object(text: &str) -> Result<Value, String> {
    let text = text.trim_start_matches('\u{feff}');
    let value: Value = serde_json::from_str(text).map_err(|cause| {
        format!("bad JSON: {cause}\n  put it in single quotes, as in '{{\"data\": \"c0ffee\"}}'")
    })?;
    serde_json::from_str::<DistinctKeys>(text).map_err(|cause| format!("bad JSON: {cause}"))?;
    if value.is_object() { Ok(value) } else { Err("a transaction is one JSON object".into()) }
}

/// Any JSON in which no object has a key twice.
struct DistinctKeys;

impl<'de> Deserialize<'de> for DistinctKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($visit:ident($($scalar:ty)?)),*) => {$(
        fn $visit<E>(self $(, _: $scalar)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for DistinctKeys {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64));
    accept!(visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut keys: HashSet<String> = HashSet::new();
        while let Some((key, Self)) = entries.next_entry::<String, Self>()? {
            if let Some(key) = keys.replace(key) {
                return Err(de::Error::custom(format!("the key {} is given twice", quote(&key))));
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(0), ..Default::default() })]

        #[test]
        fn an_object_at_any_depth_is_refused_exactly_if_a_key_repeats(
            keys in prop::collection::vec(prop::sample::select(&["a", "A", "é", "\"", ""][..]), 0..4),
            depth in 0..4_usize,
        ) {
            let entry = |key| format!("{}: [null, true, -1, 1, 0.5, \"x\"]", json!(key));
            let inner = keys.iter().map(entry).collect::<Vec<String>>().join(",");
            let text = format!("{}{{{inner}}}{}", "{\"a\": [".repeat(depth), "]}".repeat(depth));
            match read_object(&text) {
                Ok(value) => {
                    prop_assert_eq!(keys.iter().collect::<HashSet<_>>().len(), keys.len());
                    prop_assert_eq!(value, serde_json::from_str::<Value>(&text).unwrap());
                }
                Err(cause) => {
                    prop_assert!(keys.iter().collect::<HashSet<_>>().len() < keys.len());
                    prop_assert!(cause.contains("is given twice"), "{}", cause);
                }
            }
        }
    }
}
