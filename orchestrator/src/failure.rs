//! How a command ends: with a verdict, or with a failure that has an exit code of its own.

use amp_nodes::{home::FileError, store::StoreError};
use serde::{Deserialize, Serialize};

/// Ordered from best to worst, so that the verdict on several things is the greatest.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    utoipa::ToSchema,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Verdict {
    Pass,
    Inconclusive,
    Fail,
}

impl Verdict {
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Pass => 0,
            Self::Fail => 1,
            Self::Inconclusive => 3,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Failure {
    /// Bad arguments or a bad file. Nothing was started or changed.
    #[error("{0}")]
    Input(String),
    /// Something got in the way of a verdict.
    #[error("{0}")]
    NoVerdict(String),
    /// An expectation was not met.
    #[error("{0}")]
    Unmet(String),
}

impl Failure {
    pub fn input(cause: impl ToString) -> Self {
        Self::Input(cause.to_string())
    }

    pub fn no_verdict(cause: impl ToString) -> Self {
        Self::NoVerdict(cause.to_string())
    }

    /// The same failure, with one more clause.
    pub fn and(mut self, clause: &str) -> Self {
        let (Self::Input(text) | Self::NoVerdict(text) | Self::Unmet(text)) = &mut self;
        *text += &format!("; {clause}");
        self
    }

    pub fn verdict(&self) -> Verdict {
        if matches!(self, Self::Unmet(_)) { Verdict::Fail } else { Verdict::Inconclusive }
    }

    pub fn exit_code(&self) -> u8 {
        if matches!(self, Self::Input(_)) { 2 } else { self.verdict().exit_code() }
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::no_verdict(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::no_verdict(error)
    }
}
