//! Reads what people write, whether it is a TOML file, a JSON body or a command line.
//!
//! All three become one JSON tree, so one reader serves them, and each complaint names the file
//! and line where there is one.

mod application_table;
mod field;
mod regions;
mod values;

use std::{
    collections::HashMap,
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use application_table::application_table;
pub use field::{Field, Read};
pub use regions::{Regions, region_key};
use serde_json::{Map, Value};
use toml::de::{DeTable, DeValue};
pub use values::{ByteRate, SignedMillis};

use crate::failure::Failure;

/// A testnet, script or latency file.
pub const FILE_BYTES: u64 = 1024 * 1024;
/// Tables and lists inside each other.
pub const NESTING: usize = 8;

/// What is wrong with some input, where, and what to try.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    place: Option<String>,
    /// The key at fault, for a reader who has no file and line to go by.
    pub key: Option<String>,
    message: String,
    hint: Option<String>,
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::input(problem)
    }
}

impl Problem {
    pub fn new(message: impl ToString) -> Self {
        Self { place: None, key: None, message: message.to_string(), hint: None }
    }

    pub fn hint(self, hint: impl ToString) -> Self {
        Self { hint: Some(hint.to_string()), ..self }
    }

    /// Suggests the nearest of `words` to `word`, or lists them if none is near.
    pub fn nearest(self, word: &str, words: &[&str]) -> Self {
        let word: String = word.chars().take(60).collect();
        let lower = word.to_lowercase();
        let distance = |other: &&&str| strsim::damerau_levenshtein(&lower, &other.to_lowercase());
        match words
            .iter()
            .min_by_key(distance)
            .filter(|it| 2 * distance(it) <= word.len().max(it.len()))
        {
            Some(near) => self.hint(format!("did you mean \"{near}\"?")),
            None => self.hint(format!("expected one of: {}", words.join(", "))),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = &self.place {
            write!(f, "{}: ", amp_nodes::text::escape_line(place))?;
        }
        f.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "\n  {hint}"))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Document {
    root: Value,
    file: Option<String>,
    /// Where each value was written, by its path.
    places: HashMap<String, Place>,
}

#[derive(Clone, Debug)]
struct Place {
    source: Arc<Source>,
    line: usize,
    /// The value's key as it was spelt; empty for an item of a list.
    spelling: String,
}

#[derive(Debug)]
struct Source {
    name: String,
    /// Where the paths that it gives begin. It is empty for text that is in no file.
    directory: PathBuf,
}

/// The offset in the text of each value, and the spelling of its key, by its path.
type Offsets = HashMap<String, (usize, String)>;

/// Keys and words are the same in any case, and with either kind of dash.
pub fn normal_key(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// Text from the user, cut short and made safe for a message.
pub fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}

impl Document {
    pub fn load(path: &Path) -> Result<Self, Problem> {
        let text = amp_nodes::home::read_text(path, FILE_BYTES).map_err(Problem::new)?;
        Self::parse_in(&text, &path.display().to_string(), path.parent().unwrap_or(path))
    }

    pub fn parse(text: &str, file: &str) -> Result<Self, Problem> {
        Self::parse_in(text, file, Path::new(""))
    }

    fn parse_in(text: &str, file: &str, directory: &Path) -> Result<Self, Problem> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let breaks: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let line_of = |offset: usize| 1 + breaks.partition_point(|it| *it < offset);
        let at = |offset: usize, message: &str| Problem {
            place: Some(format!("{file}:{}", line_of(offset))),
            ..Problem::new(message)
        };
        let table = DeTable::parse(&text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(line_of(offset) - 1).unwrap_or_default();
            let cause = match line.contains('\u{a0}') {
                true => "this line has a no-break space, where TOML needs a plain one",
                false => "this is not TOML",
            };
            at(offset, error.message()).hint(format!("{cause}: {}", quote(line.trim())))
        })?;
        if text.trim().is_empty() {
            return Err(at(0, "the file is empty"));
        }
        let mut offsets = Offsets::new();
        let root = convert(&DeValue::Table(table.into_inner()), "", (0, ""), &mut offsets);
        let root = root.map_err(|(offset, message)| at(offset, &message))?;
        let source = Arc::new(Source { name: file.into(), directory: directory.into() });
        let places = offsets.into_iter().map(|(path, (offset, spelling))| {
            (path, Place { source: source.clone(), line: line_of(offset), spelling })
        });
        Ok(Self { root, file: Some(file.into()), places: places.collect() })
    }

    pub fn from_json(root: Value) -> Self {
        let root = match root {
            Value::Object(table) => {
                table.into_iter().map(|(key, it)| (normal_key(&key), it)).collect()
            }
            other => other,
        };
        Self { root, ..Self::default() }
    }

    /// Overrides a top-level key, as a flag does.
    pub fn set(&mut self, key: &str, value: Value) {
        if let Some(table) = self.root.as_object_mut() {
            table.insert(key.into(), value);
            self.places.retain(|path, _| path.split('/').nth(1) != Some(key));
        }
    }

    /// Overrides a top-level key with a field of another document, which stays the place to blame.
    pub fn adopt(&mut self, field: &Field) {
        self.set(field.key(), field.value.clone());
        for (path, place) in &field.document.places {
            if let Some(rest) =
                path.strip_prefix(&field.path).filter(|it| it.is_empty() || it.starts_with('/'))
            {
                self.places.insert(format!("/{}{rest}", field.key()), place.clone());
            }
        }
        self.file.clone_from(&field.document.file);
    }

    pub fn root(&self) -> Field<'_> {
        Field { document: self, value: &self.root, path: String::new(), regions: Regions::NONE }
    }
}

/// Whether the table at `path` is one whose keys belong to the application, and keep their spelling.
fn is_verbatim(path: &str) -> bool {
    let parts: Vec<&str> = path.split('/').skip(1).take(3).collect();
    matches!(
        parts[..],
        ["step", _, "body" | "equals"] | ["app_config", ..] | ["testnet", "app_config", ..]
    )
}

/// Fails with an offset in the text, and the cause.
fn convert(
    value: &DeValue,
    path: &str,
    (offset, spelling): (usize, &str),
    offsets: &mut Offsets,
) -> Result<Value, (usize, String)> {
    if path.matches('/').count() > NESTING {
        return Err((offset, format!("tables and lists nest at most {NESTING} deep")));
    }
    if path.len() > 200 {
        return Err((offset, "this key is too long to be one of ours".into()));
    }
    if !path.is_empty() && offsets.insert(path.into(), (offset, spelling.trim().into())).is_some() {
        return Err((offset, "this key is given twice".into()));
    }
    let out_of_range = || (offset, "this number is out of range".to_owned());
    Ok(match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Boolean(flag) => (*flag).into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Integer(it) => {
            let number = i128::from_str_radix(it.as_str(), it.radix()).ok();
            number.and_then(serde_json::Number::from_i128).ok_or_else(out_of_range)?.into()
        }
        DeValue::Float(it) => it
            .as_str()
            .parse()
            .ok()
            .and_then(serde_json::Number::from_f64)
            .ok_or_else(out_of_range)?
            .into(),
        DeValue::Array(items) => {
            let item = |(place, it): (usize, &toml::Spanned<DeValue>)| {
                convert(it.get_ref(), &format!("{path}/{place}"), (it.span().start, ""), offsets)
            };
            Value::Array(items.iter().enumerate().map(item).collect::<Result<_, _>>()?)
        }
        DeValue::Table(table) => {
            let mut entries: Vec<_> = table.iter().collect();
            entries.sort_by_key(|(key, _)| key.span().start);
            let mut map = Map::new();
            for (key, it) in entries {
                let name = match is_verbatim(path) {
                    true => key.get_ref().to_string(),
                    false => normal_key(key.get_ref()),
                };
                let written = (key.span().start, key.get_ref().as_ref());
                let value = convert(it.get_ref(), &format!("{path}/{name}"), written, offsets)?;
                map.insert(name, value);
            }
            Value::Object(map)
        }
    })
}
