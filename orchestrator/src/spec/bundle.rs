//! The testnets and scripts that are built into the binary.
//!
//! Wherever a file is asked for, the bare name of a bundled one will do. A file of that name wins.

use std::path::Path;

use super::{
    input::{Document, Problem},
    testnet,
};
use crate::console::shell_word;

include!(concat!(env!("OUT_DIR"), "/bundled.rs"));

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum BundleKind {
    Script,
    Testnet,
}

impl BundleKind {
    fn files(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Script => SCRIPTS,
            Self::Testnet => TESTNETS,
        }
    }

    pub fn names(self) -> Vec<&'static str> {
        self.files().iter().map(|(name, _)| *name).collect()
    }

    /// A script names its testnet as a bundled one, so that a copy of the text runs anywhere.
    pub fn text(self, name: &str) -> Option<String> {
        let (_, text) = self.files().iter().find(|(other, _)| *other == name)?;
        Some(TESTNETS.iter().fold((*text).to_owned(), |text, (testnet, _)| {
            text.replace(&format!("\"../testnets/{testnet}.toml\""), &format!("\"{testnet}\""))
        }))
    }

    pub fn document(self, name: &str) -> Option<Result<Document, Problem>> {
        Some(Document::parse(&self.text(name)?, &format!("the bundled {self} {name}")))
    }

    /// Reads the file at `path`, or else the bundled one of that name. It must be of this kind.
    pub fn load(self, path: &Path) -> Result<Document, Problem> {
        let document = self.find(path, &self.names())?;
        let Some(kind) = Self::of_document(&document).filter(|kind| *kind != self) else {
            return Ok(document);
        };
        let command = match kind {
            Self::Script => "run it with `amp-testnet run",
            Self::Testnet => "start it with `amp-testnet up --config",
        };
        Err(Problem::new(format!("{} is a {kind}, not a {self}", path.display()))
            .hint(format!("{command} {}`", shell_word(path))))
    }

    /// Like [`BundleKind::load`], for a command that takes both kinds.
    pub fn load_either(path: &Path) -> Result<Document, Problem> {
        Self::Script.find(path, &[Self::Script.names(), Self::Testnet.names()].concat())
    }

    /// Prefers this kind, where both have the name. A misspelt name gets one of `suggestions`.
    fn find(self, path: &Path, suggestions: &[&str]) -> Result<Document, Problem> {
        let is_bare = |name: &&str| !name.contains(['/', '.']) && !is_user_file(path);
        let Some(name) = path.to_str().filter(is_bare) else { return Document::load(path) };
        let mut kinds = [self, Self::Script, Self::Testnet].into_iter();
        kinds.find_map(|kind| kind.document(name)).unwrap_or_else(|| {
            let cause = format!("there is no file {name}, and no bundled {self} of that name");
            Err(Problem::new(cause).nearest(name, suggestions))
        })
    }

    /// The kind that a document plainly is. One with a mistake in it may be neither.
    fn of_document(document: &Document) -> Option<Self> {
        let root = document.root();
        let keys = root.value.as_object()?.keys().map(String::as_str);
        let keys: Vec<&str> = keys.filter(|key| *key != "description").collect();
        if keys.contains(&"step") {
            return Some(Self::Script);
        }
        let is_testnet = !keys.is_empty() && keys.iter().all(|key| testnet::KEYS.contains(key));
        is_testnet.then_some(Self::Testnet)
    }

    /// Which kind to look for first. A few names are both a script and a testnet.
    pub fn of(name: &Path) -> Self {
        let holds = |kind: Self| kind.names().iter().any(|it| name == Path::new(it));
        if holds(Self::Testnet) && !holds(Self::Script) { Self::Testnet } else { Self::Script }
    }
}

/// Whether there is something to read at `path`. A run may have left a directory of a script's
/// name.
pub fn is_user_file(path: &Path) -> bool {
    path.exists() && !path.is_dir()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{scripts::script::Script, spec::testnet::Testnet};

    #[test]
    fn every_bundled_file_loads_by_name_away_from_the_repository() {
        let apps = crate::spec::bundled_apps();
        assert!(BundleKind::Script.names().contains(&"partition-heal"));
        for name in BundleKind::Script.names() {
            assert_eq!(Script::load(Path::new(name), None, &apps).unwrap().name, name);
        }
        for name in BundleKind::Testnet.names() {
            let document = BundleKind::Testnet.load(Path::new(name)).unwrap();
            Testnet::read(&document.root(), None, &apps).unwrap();
        }
    }

    #[test]
    fn a_misspelt_name_gets_a_suggestion() {
        let problem = BundleKind::Script.load(Path::new("partition-heel")).unwrap_err();
        assert!(problem.to_string().ends_with("did you mean \"partition-heal\"?"), "{problem}");
    }
}
