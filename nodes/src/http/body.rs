//! Reads a request's body, within the limits, and names the field of each mistake in its JSON.

use std::{collections::HashSet, fmt};

use actix_web::{http::StatusCode, web};
use amp::app::{self, Json};
use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor},
};

use super::error::ApiError;
use crate::limits;

pub async fn read_body(body: web::Payload) -> Result<web::Bytes, ApiError> {
    let reading = body.to_bytes_limited(limits::HTTP_BODY_BYTES);
    match tokio::time::timeout(limits::HTTP_BODY_TIME, reading).await {
        Ok(Ok(bytes)) => bytes.map_err(ApiError::bad_request),
        Ok(Err(_)) => {
            let cause = format!("the body is over the limit of {} bytes", limits::HTTP_BODY_BYTES);
            Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
        }
        Err(_) => {
            let cause = format!("the body did not arrive within {:?}", limits::HTTP_BODY_TIME);
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, cause))
        }
    }
}

/// Reads JSON whatever the content type says, since curl's default says otherwise.
pub async fn read_json(body: web::Payload) -> Result<Json, ApiError> {
    parse_json(&read_body(body).await?).map_err(ApiError::bad_request)
}

pub fn from_json<T: DeserializeOwned>(json: &Json) -> Result<T, ApiError> {
    app::read_request(json).map_err(ApiError::bad_request)
}

/// Reads JSON in which no key comes twice.
pub fn parse_json(bytes: &[u8]) -> Result<Json, String> {
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let mut reader = serde_json::Deserializer::from_slice(text);
    if let Err(error) = serde_path_to_error::deserialize::<_, UniqueKeys>(&mut reader) {
        return Err(format!("bad JSON: {}", app::name_field(&error)));
    }
    serde_json::from_slice(text).map_err(|cause| format!("bad JSON: {cause}"))
}

/// Any JSON in which no object has a key twice. A plain parse would keep the last in silence.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($visit:ident($($value:ty)?)),*) => {$(
        fn $visit<E: de::Error>(self $(, _: $value)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit(), visit_bool(bool), visit_str(&str));
    accept!(visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_seq<A: SeqAccess<'de>>(self, mut members: A) -> Result<Self, A::Error> {
        while members.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut keys: HashSet<String> = HashSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(key) = keys.replace(key) {
                return Err(de::Error::custom(format_args!("`{key}` is given twice")));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn any_json() -> impl Strategy<Value = Json> {
        let leaf = prop_oneof![
            Just(Json::Null),
            any::<bool>().prop_map(Json::from),
            any::<i64>().prop_map(Json::from),
            Just(Json::from(0.5)),
            ".{0,4}".prop_map(Json::from),
        ];
        leaf.prop_recursive(4, 32, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Json::from),
                prop::collection::btree_map("[ab]{0,2}", inner, 0..4).prop_map(Json::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn json_is_refused_exactly_when_it_repeats_a_key(json in any_json()) {
            let twice = format!(r#"[{json}, {{"in": {{"k": {json}, "\u006b": {json}}}}}]"#);
            let refusal = parse_json(twice.as_bytes()).unwrap_err();
            prop_assert!(refusal.contains("`[1].in`: `k` is given twice"), "{}", refusal);
            prop_assert_eq!(parse_json(json.to_string().as_bytes()), Ok(json));
        }
    }
}
