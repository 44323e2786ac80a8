//! The expectation that an account has certain fields.

use std::sync::Arc;

use amp::app::Json;
use async_trait::async_trait;
use serde_json::Map;

use super::{heights::require_running, kind::StepKind, within::Within};
use crate::{
    failure::Failure,
    scripts::{
        controller::{Action, Controller},
        model::{ClusterModel, PlanError},
    },
    spec::input::{application_table, quote},
};

const NAME_BYTES: usize = 256;
/// How much of a value a message shows.
const SHOWN_CHARS: usize = 200;

pub const EXPECT_ACCOUNT: StepKind = StepKind {
    name: "expect-account",
    keys: &["name", "equals", "within"],
    read: |table| {
        let name: String = table.required("name")?;
        // A URL has no way to spell a part that is only dots.
        if name.trim_matches('.').is_empty() || name.len() > NAME_BYTES {
            let what = format!("an account's name, of at most {NAME_BYTES} bytes");
            return Err(table.blame("name").expected(&what));
        }
        let equals = application_table(table, "equals", "{ balance = 5 }")?;
        Ok(Arc::new(ExpectAccount { name, equals, within: Within::read(table)? }))
    },
};

struct ExpectAccount {
    name: String,
    equals: Map<String, Json>,
    within: Within,
}

fn shown(value: &Json) -> String {
    value.to_string().chars().take(SHOWN_CHARS).collect()
}

/// A table need only have the fields that are expected. TOML has no number above 2^63, and
/// applications write large ones as text, so a number equals its digits.
fn fits(seen: &Json, expected: &Json) -> bool {
    match (seen, expected) {
        (Json::Object(_), Json::Object(fields)) if !fields.is_empty() => {
            fields.iter().all(|(key, it)| seen.get(key).is_some_and(|seen| fits(seen, it)))
        }
        (Json::Number(number), Json::String(text)) | (Json::String(text), Json::Number(number)) => {
            number.to_string() == *text
        }
        _ => seen == expected,
    }
}

impl ExpectAccount {
    /// What was expected and what was seen, for each field that does not fit.
    fn differences(&self, account: &Json) -> Vec<String> {
        let difference = |(key, expected): (&String, &Json)| match account.get(key) {
            Some(seen) if fits(seen, expected) => None,
            Some(seen) => {
                Some(format!("expected {key} = {}, saw {}", shown(expected), shown(seen)))
            }
            None => Some(format!(
                "expected {key} = {}, saw no such field in {}",
                shown(expected),
                shown(account)
            )),
        };
        self.equals.iter().filter_map(difference).collect()
    }
}

#[async_trait(?Send)]
impl Action for ExpectAccount {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        require_running(model, &[])
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let name = quote(&self.name);
        let mut failure = Failure::no_verdict(format!(
            "no correct validator at the chain's height answered for {name}"
        ));
        let compare = async |it: &mut Controller| {
            let Some((validator, _)) = it.leader() else { return Ok(None) };
            failure = match it.engine.account(validator, &self.name).await {
                Ok(Some(account)) => match self.differences(&account)[..] {
                    [] => return Ok(Some(validator)),
                    ref all => {
                        Failure::Unmet(format!("{name} at {validator}: {}", all.join(", and ")))
                    }
                },
                // There is nothing to compare, and the application may have no accounts at all.
                Ok(None) => Failure::no_verdict(format!("{validator} has no account named {name}")),
                Err(_) => return Ok(None),
            };
            Ok(None)
        };
        match self.within.retry(controller, compare).await? {
            Some(validator) => {
                let fields = self.equals.iter().map(|(key, it)| format!("{key} = {}", shown(it)));
                Ok(format!("{validator} has {}", fields.collect::<Vec<String>>().join(", ")))
            }
            None => {
                Err(failure
                    .and(&format!("that did not change {}", self.within.describe(controller))))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_expected_fields_are_compared_at_any_depth() {
        let seen = json!({"coins": u64::MAX, "wei": "7", "bid": {"by": "al", "of": 3}, "log": [1]});
        for (expected, is_fit) in [
            (json!({"coins": u64::MAX.to_string(), "wei": 7}), true),
            (json!({"bid": {"of": 3}, "log": [1]}), true),
            (json!({"bid": {"of": 4}}), false),
            (json!({"bid": {}}), false),
            (json!({"log": []}), false),
            (json!({"Coins": u64::MAX}), false),
        ] {
            assert_eq!(fits(&seen, &expected), is_fit, "{expected}");
        }
    }
}
