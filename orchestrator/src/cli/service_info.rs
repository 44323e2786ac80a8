//! Tells the user where the application's own API is, and what its clients need to know.

use amp::app::Json;
use serde_json::json;

use crate::{
    console,
    failure::Failure,
    rundir::RunDir,
    spec::{Apps, app_of},
};

/// What the application says, after the `urls` of the validators. `None` if it has no API.
pub(super) fn describe(dir: &RunDir, apps: &Apps) -> Result<Option<Json>, Failure> {
    let Some(Json::Object(facts)) = app_of(apps, &dir.genesis()?)?.service_info() else {
        return Ok(None);
    };
    let validators = dir.cluster()?.nodes.into_iter().filter(|it| it.name.is_validator());
    let urls: Vec<String> = validators.map(|node| format!("{}/rpc", node.http)).collect();
    Ok(Some([("urls".to_owned(), json!(urls))].into_iter().chain(facts).collect()))
}

pub(super) fn announce(dir: &RunDir, apps: &Apps) -> Result<(), Failure> {
    let Some(Json::Object(facts)) = describe(dir, apps)? else { return Ok(()) };
    for (key, value) in &facts {
        let name = key.replace('_', " ");
        match (key.as_str(), value) {
            ("urls", urls) => console::progress(format!(
                "RPC: {} (every validator serves it at /rpc)",
                in_one_line(&urls[0])
            )),
            (_, Json::Array(items)) => {
                console::progress(format!("{name}:"));
                items.iter().for_each(|it| console::progress(format!("  {}", in_one_line(it))));
            }
            (_, value) => console::progress(format!("{name}: {}", in_one_line(value))),
        }
    }
    Ok(())
}

fn in_one_line(value: &Json) -> String {
    match value {
        Json::String(text) => text.clone(),
        Json::Object(fields) => {
            fields.values().map(in_one_line).collect::<Vec<String>>().join("  ")
        }
        other => other.to_string(),
    }
}
