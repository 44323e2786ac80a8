//! One value in a document, and the ways to read it or to complain about it.

use std::path::PathBuf;

use amp::types::{NodeName, Role};
use serde_json::{Map, Value};

use super::{Document, Place, Problem, normal_key, quote, regions::Regions};

#[derive(Clone)]
pub struct Field<'a> {
    pub(super) document: &'a Document,
    pub value: &'a Value,
    pub(super) path: String,
    /// The regions whose names may stand for nodes in it.
    pub(super) regions: &'a Regions,
}

/// A kind of value that a field can be read as.
pub trait Read: Sized {
    fn read(field: &Field) -> Result<Self, Problem>;
}

impl<'a> Field<'a> {
    pub fn line(&self) -> Option<usize> {
        self.document.places.get(&self.path).map(|place| place.line)
    }

    pub fn with_regions(self, regions: &'a Regions) -> Self {
        Self { regions, ..self }
    }

    /// The path `name`, from the directory of the file that this value was written in.
    pub fn path_beside(&self, name: &str) -> PathBuf {
        let place = self.document.places.get(&self.path);
        let directory = place.map(|it| it.source.directory.clone()).unwrap_or_default();
        directory.join(name.replace('\\', "/"))
    }

    /// The key that this value, or the list that holds it, stands under.
    pub fn key(&self) -> &str {
        self.path.rsplit('/').find(|part| part.parse::<usize>().is_err()).unwrap_or_default()
    }

    pub fn problem(&self, message: impl ToString) -> Problem {
        self.locate(Problem::new(message))
    }

    pub fn locate(&self, problem: Problem) -> Problem {
        let place = match self.document.places.get(&self.path) {
            Some(Place { source, line, .. }) => Some(format!("{}:{line}", source.name)),
            None => self.document.file.clone().filter(|_| self.path.is_empty()),
        };
        Problem { place, key: Some(self.key().to_owned()).filter(|it| !it.is_empty()), ..problem }
    }

    pub fn expected(&self, what: &str) -> Problem {
        let found: String = self.value.to_string().chars().take(60).collect();
        match self.key() {
            "" => self.problem(format!("expected {what}, not {found}")),
            key => self.problem(format!("`{key}` is {what}, not {found}")),
        }
    }

    fn child(&self, name: &str, value: &'a Value) -> Self {
        Self { value, path: format!("{}/{name}", self.path), ..*self }
    }

    pub fn get(&self, key: &str) -> Option<Self> {
        self.value.get(key).filter(|value| !value.is_null()).map(|value| self.child(key, value))
    }

    /// The field under `key` if there is one, and otherwise this one: the place to blame.
    pub fn blame(&self, key: &str) -> Self {
        self.get(key).unwrap_or_else(|| self.clone())
    }

    pub fn items(&self) -> Option<Vec<Self>> {
        let items = self.value.as_array()?.iter().enumerate();
        Some(items.map(|(place, value)| self.child(&place.to_string(), value)).collect())
    }

    /// The members of a table whose keys are the user's own names, each as it was spelt.
    pub fn entries(&self) -> Vec<(String, Self)> {
        let entry = |(key, value): (&String, &'a Value)| {
            let field = self.child(key, value);
            let place = self.document.places.get(&field.path);
            (place.map_or(key, |it| &it.spelling).clone(), field)
        };
        self.value.as_object().into_iter().flatten().map(entry).collect()
    }

    /// Reads one word that names a node or a region, as [`Regions::resolve`] does.
    pub fn nodes(&self, role: Option<Role>) -> Result<Vec<NodeName>, Problem> {
        let word =
            self.value.as_str().map_or_else(|| self.value.to_string(), |it| it.trim().into());
        self.regions.resolve(&word, role).map_err(|problem| self.locate(problem))
    }

    /// Requires a table with no key but these. `what` names the table.
    pub fn only(&self, what: &str, keys: &[&str]) -> Result<(), Problem> {
        let table = self.value.as_object().ok_or_else(|| self.expected("a table"))?;
        match table.iter().find(|(key, _)| !keys.contains(&key.as_str())) {
            Some((key, value)) => Err(self
                .child(key, value)
                .problem(format!("{what} has no key {}", quote(key)))
                .nearest(key, keys)),
            None => Ok(()),
        }
    }

    pub fn optional<T: Read>(&self, key: &str) -> Result<Option<T>, Problem> {
        self.get(key).map(|field| T::read(&field)).transpose()
    }

    pub fn or<T: Read>(&self, key: &str, default: T) -> Result<T, Problem> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    pub fn required<T: Read>(&self, key: &str) -> Result<T, Problem> {
        self.optional(key)?.ok_or_else(|| self.problem(format!("`{key}` is missing")))
    }

    /// One of `words`, in any case and with either kind of dash.
    pub fn word<'w>(&self, what: &str, words: &[&'w str]) -> Result<&'w str, Problem> {
        let text = String::read(self)
            .map_err(|_| self.expected(&format!("one of {}, in quotes", words.join(", "))))?;
        let found = words.iter().find(|word| normal_key(word) == normal_key(&text)).copied();
        found.ok_or_else(|| {
            self.problem(format!("there is no {what} {}", quote(&text)))
                .nearest(&text.to_lowercase(), words)
        })
    }

    pub fn optional_word<'w>(
        &self,
        key: &str,
        what: &str,
        words: &[&'w str],
    ) -> Result<Option<&'w str>, Problem> {
        self.get(key).map(|field| field.word(what, words)).transpose()
    }

    /// Reads a table, or text such as `a=1,b=2`, which is how a command line gives one.
    pub fn as_table<T>(
        &self,
        example: &str,
        read: impl FnOnce(&Field) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let no_table = || self.expected(&format!("a table such as {example}"));
        let text = match self.value {
            Value::Object(_) => return read(self),
            Value::String(text) => text,
            _ => return Err(no_table()),
        };
        let mut table: Map<String, Value> = Map::new();
        for pair in text.split(',') {
            let (key, value) = pair.split_once('=').ok_or_else(no_table)?;
            let key = normal_key(key.trim());
            if table.insert(key.clone(), value.trim().into()).is_some() {
                return Err(self.problem(format!("`{key}` is given twice")));
            }
        }
        read(&Document::from_json(table.into()).root()).map_err(|problem| self.locate(problem))
    }

    /// Reads a table of lists, or text such as `a=1,2,b=3`. Its keys keep their spelling.
    pub fn as_table_of_lists<T>(
        &self,
        example: &str,
        read: impl FnOnce(&Field) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let Some(text) = self.value.as_str() else { return self.as_table(example, read) };
        let mut lists: Vec<(&str, Vec<&str>)> = Vec::new();
        for part in text.split(',') {
            match (part.split_once('='), lists.last_mut()) {
                (Some((key, first)), _) => lists.push((key.trim(), vec![first])),
                (None, Some((_, items))) => items.push(part),
                (None, None) => return Err(self.expected(&format!("a table such as {example}"))),
            }
        }
        let mut table: Map<String, Value> = Map::new();
        for (key, items) in lists {
            if table.insert(key.into(), items.into()).is_some() {
                return Err(self.problem(format!("{} is given twice", quote(key))));
            }
        }
        let document = Document { root: table.into(), ..Document::default() };
        read(&document.root()).map_err(|problem| self.locate(problem))
    }

    /// Reads each member of a list. One value stands for a list of it, and text with commas for
    /// a list of its parts, which is how a command line gives one.
    pub fn each<T>(&self, read: impl Fn(&Field) -> Result<T, Problem>) -> Result<Vec<T>, Problem> {
        match (self.items(), self.value.as_str()) {
            (Some(items), _) => items.iter().map(read).collect(),
            (None, Some(text)) => {
                let part = |part: &str| read(&Field { value: &part.trim().into(), ..self.clone() });
                text.split(',').map(part).collect()
            }
            (None, None) => Ok(vec![read(self)?]),
        }
    }
}
