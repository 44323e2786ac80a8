//! What the driver does for a proposer alone: it takes transactions.

use std::convert::Infallible;

use actix::prelude::*;
use amp::{proposer::Full, types::Transaction};

use super::driver::{DrivenRole, Driver};
use crate::node::ProposerRole;

impl DrivenRole for ProposerRole {
    type Workers = ();

    fn delegate((): &(), job: Infallible) {
        match job {}
    }
}

/// Valid transactions for a proposer. The answer is `None` if its disk has failed.
pub struct Submit(pub Vec<Transaction>);

impl Message for Submit {
    type Result = Option<Result<(), Full>>;
}

impl Handler<Submit> for Driver<ProposerRole> {
    type Result = Option<Result<(), Full>>;

    fn handle(
        &mut self,
        Submit(transactions): Submit,
        context: &mut Context<Self>,
    ) -> Self::Result {
        let outcome = match self.node.submit(transactions, self.clock.now()) {
            Ok(Err(full)) => return Some(Err(full)),
            Ok(Ok(actions)) => Ok(actions),
            Err(error) => Err(error),
        };
        let is_durable = outcome.is_ok();
        self.act(outcome, context);
        is_durable.then_some(Ok(()))
    }
}
