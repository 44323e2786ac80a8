//! The time, which a machine is given with each input and never reads for itself.

use std::time::Duration;

/// Time since any fixed moment.
pub type Time = Duration;
