//! The name of a release. A script may name one, and only the command line says what it is, so a
//! script can never run a program.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::input::{Field, Problem, Read, quote};

pub const NAME_BYTES: usize = 32;
/// The name of the binary that runs the orchestrator.
const THIS: &str = "this";

/// It is safe as the name of a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Release(String);

impl Release {
    pub fn this() -> Self {
        Self(THIS.into())
    }

    pub fn is_this(&self) -> bool {
        self.0 == THIS
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Release {
    fn default() -> Self {
        Self::this()
    }
}

impl FromStr for Release {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = text.len() <= NAME_BYTES
            && text.starts_with(|it: char| it.is_ascii_alphanumeric())
            && text.chars().all(|it| it.is_ascii_alphanumeric() || ".-_".contains(it));
        is_name.then(|| Self(text.to_ascii_lowercase())).ok_or_else(|| {
            format!(
                "{} is no name for a release, which has up to {NAME_BYTES} letters, digits, dots \
                 and dashes, and begins with a letter or a digit",
                quote(text)
            )
        })
    }
}

impl TryFrom<String> for Release {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Read for Release {
    fn read(field: &Field) -> Result<Self, Problem> {
        let hint = "give the binary or the image on the command line, as --release NAME=…";
        String::read(field)?.trim().parse().map_err(|cause| field.problem(cause).hint(hint))
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[test]
fn a_path_is_no_name() {
    for text in ["", "..", "./old", "/bin/sh", "a b", "-rf", "é", &"x".repeat(NAME_BYTES + 1)] {
        assert!(text.parse::<Release>().is_err(), "{text}");
    }
    assert_eq!("V0.1-rc_2".parse::<Release>().unwrap().as_str(), "v0.1-rc_2");
    assert!("This".parse::<Release>().unwrap().is_this());
}
