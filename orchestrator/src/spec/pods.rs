//! The file that `--pods` names: what the pods ask of a Kubernetes cluster.
//!
//! Only its shape is checked here. The API server judges quantities, labels and operators.

use std::{collections::BTreeMap, time::Duration};

use amp::types::Role;
use serde_json::{Map, Value};

use super::input::{Field, Problem, Read};

const NEEDS: &[&str] = &["requests", "limits", "node_selector", "tolerations"];
const OTHER_KEYS: &[&str] =
    &["image_pull_secrets", "schedule_timeout", "linger", "validators", "proposers", "load"];
/// A pod must outlast a stream that breaks and is opened again.
const LEAST_LINGER: Duration = Duration::from_secs(5);

type Strings = BTreeMap<String, String>;

/// What one sort of pod needs of a machine.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Needs {
    pub requests: Strings,
    pub limits: Strings,
    pub node_selector: Strings,
    /// As Kubernetes spells them.
    pub tolerations: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PodSettings {
    validators: Needs,
    proposers: Needs,
    load: Needs,
    pub image_pull_secrets: Vec<String>,
    /// How long a pod may be unschedulable.
    pub schedule_timeout: Duration,
    /// How long a pod goes on once it no longer hears the orchestrator.
    pub linger: Duration,
}

impl Default for PodSettings {
    fn default() -> Self {
        Self {
            validators: Needs::default(),
            proposers: Needs::default(),
            load: Needs::default(),
            image_pull_secrets: Vec::new(),
            schedule_timeout: Duration::from_secs(10),
            linger: Duration::from_secs(600),
        }
    }
}

impl PodSettings {
    pub fn read(table: &Field) -> Result<Self, Problem> {
        table.only("a file of pod settings", &[NEEDS, OTHER_KEYS].concat())?;
        let (common, default) = (Needs::default().read(table)?, Self::default());
        let needs = |key: &str| match table.get(key) {
            Some(own) => own.only(&format!("[{key}]"), NEEDS).and_then(|()| common.read(&own)),
            None => Ok(common.clone()),
        };
        let linger = table.or("linger", default.linger)?;
        if linger < LEAST_LINGER {
            return Err(table.blame("linger").expected(&format!("at least {LEAST_LINGER:?}")));
        }
        Ok(Self {
            validators: needs("validators")?,
            proposers: needs("proposers")?,
            load: needs("load")?,
            image_pull_secrets: table.or("image_pull_secrets", Vec::new())?,
            schedule_timeout: table.or("schedule_timeout", default.schedule_timeout)?,
            linger,
        })
    }

    /// The pod that makes the load has no role.
    pub fn needs(&self, role: Option<Role>) -> &Needs {
        match role {
            Some(Role::Validator) => &self.validators,
            Some(Role::Proposer) => &self.proposers,
            None => &self.load,
        }
    }
}

impl Needs {
    /// Each key that `table` has replaces that of `self`.
    fn read(&self, table: &Field) -> Result<Self, Problem> {
        let strings = |key: &str, example: &str, default: &Strings| match table.get(key) {
            Some(field) => read_strings(&field, example),
            None => Ok(default.clone()),
        };
        let resources = r#"{ cpu = "500m", memory = "1Gi" }"#;
        let tolerations = table.get("tolerations").map(|field| field.each(read_toleration));
        Ok(Self {
            requests: strings("requests", resources, &self.requests)?,
            limits: strings("limits", resources, &self.limits)?,
            node_selector: strings("node_selector", r#"{ pool = "tests" }"#, &self.node_selector)?,
            tolerations: tolerations.transpose()?.unwrap_or_else(|| self.tolerations.clone()),
        })
    }
}

/// Kubernetes takes these as text, though they may look like numbers.
fn read_scalar(field: &Field) -> Result<String, Problem> {
    match field.value {
        Value::Number(_) | Value::Bool(_) => Ok(field.value.to_string()),
        Value::Object(_) => {
            Err(field.expected("text in quotes").hint("a key with a dot in it needs quotes"))
        }
        _ => String::read(field),
    }
}

fn read_strings(field: &Field, example: &str) -> Result<Strings, Problem> {
    if !field.value.is_object() {
        return Err(field.expected(&format!("a table such as {example}")));
    }
    field.entries().into_iter().map(|(key, value)| Ok((key, read_scalar(&value)?))).collect()
}

fn read_toleration(table: &Field) -> Result<Value, Problem> {
    let words = ["key", "operator", "value", "effect"];
    table.only("a toleration", &[&words[..], &["toleration_seconds"]].concat())?;
    let mut toleration: Map<String, Value> = Map::new();
    for (key, field) in words.into_iter().filter_map(|key| Some((key, table.get(key)?))) {
        toleration.insert(key.into(), read_scalar(&field)?.into());
    }
    if let Some(seconds) = table.optional::<u32>("toleration_seconds")? {
        toleration.insert("tolerationSeconds".into(), seconds.into());
    }
    Ok(toleration.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::spec::input::Document;

    fn read(text: &str) -> Result<PodSettings, String> {
        let document = Document::parse(text, "pods.toml").map_err(|it| it.to_string())?;
        PodSettings::read(&document.root()).map_err(|it| it.to_string())
    }

    #[test]
    fn a_role_replaces_the_keys_that_it_has_and_labels_keep_their_spelling() {
        let settings = read(
            r#"requests = { cpu = 1, ephemeral-storage = "2Gi" }
            node_selector = { "example.com/Node-Pool" = "tests" }
            tolerations = [{ key = "spot", operator = "Exists", toleration_seconds = 5 }]
            [load]
            requests = { cpu = 0.5 }"#,
        )
        .unwrap();
        let (validator, load) = (settings.needs(Some(Role::Validator)), settings.needs(None));
        assert_eq!(json!(validator.requests), json!({"cpu": "1", "ephemeral-storage": "2Gi"}));
        assert_eq!(json!(load.requests), json!({"cpu": "0.5"}));
        assert_eq!(json!(load.node_selector), json!({"example.com/Node-Pool": "tests"}));
        let toleration = json!({"key": "spot", "operator": "Exists", "tolerationSeconds": 5});
        assert_eq!(load.tolerations, [toleration]);
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, cause) in [
            ("\nrequest = {}", "pods.toml:2: a file of pod settings has no key \"request\""),
            ("[load]\nlinger = '1m'", "pods.toml:2: [load] has no key"),
            ("limits = '1Gi'", "a table such as { cpu"),
            ("node_selector = { kubernetes.io = 'x' }", "needs quotes"),
            ("tolerations = [{ efect = 'NoSchedule' }]", "did you mean \"effect\""),
            ("linger = '1s'", "at least 5s"),
        ] {
            let problem = read(text).unwrap_err();
            assert!(problem.contains(cause), "{problem}");
        }
    }
}
