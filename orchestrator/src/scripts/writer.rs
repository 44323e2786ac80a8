//! Writes a script as TOML, for `explore` and for the dashboard.

use amp_nodes::text::escape_line;
use serde_json::{Map, Value};

/// `script` has the tables of a script file. A key whose value is null is left out.
pub fn to_toml(script: &Value) -> String {
    let (mut top, mut tables) = (String::new(), String::new());
    for (key, value) in script.as_object().into_iter().flat_map(entries) {
        match value {
            Value::Object(table) => tables += &format!("\n[{key}]\n{}", lines(table)),
            Value::Array(items) if !items.is_empty() && items.iter().all(Value::is_object) => {
                for table in items.iter().filter_map(Value::as_object) {
                    tables += &format!("\n[[{key}]]\n{}", lines(table));
                }
            }
            _ => top += &format!("{key} = {}\n", inline(value)),
        }
    }
    top + &tables
}

/// Each key as TOML spells it, with its value.
fn entries(table: &Map<String, Value>) -> impl Iterator<Item = (String, &Value)> {
    table.iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| {
        let is_bare = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
        let is_bare = !key.is_empty() && key.chars().all(is_bare);
        (if is_bare { key.clone() } else { inline(&key.as_str().into()) }, value)
    })
}

fn lines(table: &Map<String, Value>) -> String {
    entries(table).map(|(key, value)| format!("{key} = {}\n", inline(value))).collect()
}

fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            format!("[{}]", items.iter().map(inline).collect::<Vec<String>>().join(", "))
        }
        Value::Object(table) => {
            let pairs = entries(table).map(|(key, value)| format!("{key} = {}", inline(value)));
            format!("{{ {} }}", pairs.collect::<Vec<String>>().join(", "))
        }
        // A JSON string is a TOML string too. The `toml` crate's own would leave C1 and bidi
        // controls raw, for a terminal or an editor to act on.
        _ => escape_line(value),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn any_text_is_written_printably_and_reads_back_the_same() {
        let odd: String = ('\0'..='\u{ff}').chain("\u{202e}\u{ffff}'''\"\"\"😀".chars()).collect();
        let script = json!({
            "description": odd,
            "testnet": {"regions": {&odd: ["v0"], "": []}, "empty": {}},
            "step": [{"do": "loss", "percent": 0.5, "id": odd}, {"groups": [[], ["v1"]]}],
        });
        let text = to_toml(&script);
        assert_eq!(text, amp_nodes::text::escape_lines(&text));
        assert_eq!(toml::from_str::<Value>(&text).unwrap(), script);
    }
}
