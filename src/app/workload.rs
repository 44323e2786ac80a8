//! Generated load that has several kinds of transaction, or that must remember what it has sent.

use super::{Draft, Json, Transaction};

/// Makes the generated load of one run. For the same calls it must give the same transactions, or
/// a simulated run could not be repeated.
pub trait Workload: 'static {
    /// Its kinds of transaction, as `mix` names them, each with its weight if there is no `mix`.
    /// The first must have some weight.
    fn kinds(&self) -> &[(&str, u64)];

    /// A valid transaction of one of those kinds. It must differ for each nonce of the draft.
    fn next(&mut self, kind: &str, draft: &Draft) -> Transaction;

    /// The name of an account that tells how far the load has come, if it needs to know.
    fn watched_account(&self) -> Option<&str> {
        None
    }

    /// Is shown what [`super::State::account`] gave for that name after `height`, a few times a
    /// second. Faults lose transactions, and this is how a load with sequence numbers finds out.
    fn observe(&mut self, _height: u64, _account: &Json) {}
}
