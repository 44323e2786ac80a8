//! Tables whose keys are an application's, and not ours.

use amp_nodes::http::parse_json;
use serde_json::{Map, Value};

use super::{Field, Problem, quote};

/// Reads a table that is not empty. A command line gives one as JSON, or as `a=1,b=x`.
pub fn application_table(
    table: &Field,
    key: &str,
    example: &str,
) -> Result<Map<String, Value>, Problem> {
    let field = table.get(key).ok_or_else(|| table.problem(format!("`{key}` is missing")))?;
    let fields = match field.value {
        Value::Object(fields) => Some(fields.clone()),
        Value::String(text) if text.trim_start().starts_with('{') => {
            let json = parse_json(text.as_bytes());
            json.map_err(|cause| field.problem(format!("`{key}`: {cause}")))?.as_object().cloned()
        }
        Value::String(text) => pairs(text).map_err(|cause| field.problem(cause))?,
        _ => None,
    };
    let fields = fields.filter(|it| !it.is_empty());
    fields.ok_or_else(|| field.expected(&format!("a table such as {example}")))
}

/// A value that JSON could read, such as `5` or `true`, is that, and any other is text.
fn pairs(text: &str) -> Result<Option<Map<String, Value>>, String> {
    let mut fields: Map<String, Value> = Map::new();
    for pair in text.split(',') {
        let Some((key, value)) = pair.split_once('=') else { return Ok(None) };
        let (key, value) = (key.trim(), value.trim());
        let value = serde_json::from_str(value).unwrap_or_else(|_| Value::from(value));
        if fields.insert(key.into(), value).is_some() {
            return Err(format!("the key {} is given twice", quote(key)));
        }
    }
    Ok(Some(fields))
}
