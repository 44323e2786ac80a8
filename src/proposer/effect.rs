//! What a proposer asks of its host. It keeps one log, and has no jobs.

use std::convert::Infallible;

use crate::{effect, types::ProposerRecord};

/// The log of [`ProposerRecord`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProposerLog;

pub type Effect = effect::Effect<ProposerRecord, ProposerLog, Infallible>;
pub(super) type Effects = effect::Effects<ProposerRecord, ProposerLog, Infallible>;
