//! How the controller finds out why the chain stands.

use std::time::Duration;

use amp::types::NodeName;
use amp_nodes::node::in_words;

use super::Controller;
use crate::scripts::stall::{self, Observation, Stall};

/// No shorter pause is called a stall, however soon a step has given up.
const LEAST_PATIENCE: Duration = Duration::from_millis(150);

impl Controller {
    /// Asks the validators that answered at the last poll what they are waiting for.
    pub async fn observe(&mut self) -> Observation<'_> {
        let names: Vec<NodeName> =
            self.statuses.keys().copied().filter(|name| name.is_validator()).collect();
        Observation {
            views: self.engine.consensus(&names).await,
            validators: self.model.sets.voting().1.members(),
            states: &self.model.nodes,
            statuses: &self.statuses,
            faulty: self.model.faulty.iter().copied().collect(),
            seen_idle: self.engine.now().saturating_sub(self.moved_at),
        }
    }

    pub fn patience(&self) -> Duration {
        stall::patience(&self.model.testnet)
    }

    /// A chain that moves costs the validators no request.
    pub(super) async fn stall(&mut self) -> Option<Stall> {
        let patience = self.patience();
        if self.engine.now() < self.moved_at + patience {
            return None;
        }
        self.observe().await.chain_stall(patience)
    }

    /// How the chain stands, for a step that has `waited` in vain. A deadline may be shorter than
    /// the usual patience, so here it is a stall if it has taken half of the step's time.
    pub async fn explain(&mut self, waited: Duration) -> String {
        let patience = self.patience().min(waited / 2).max(LEAST_PATIENCE);
        let (height, validators) = (self.height, self.model.running_correct_validators());
        let observation = self.observe().await;
        if let Some(stall) = observation.chain_stall(patience) {
            return format!("the chain is {stall}");
        }
        let mut stalls = validators
            .into_iter()
            .filter_map(|name| Some((name, observation.stall_of(name, patience)?)));
        let Some((first, stall)) = stalls.next() else {
            return format!("the chain is not stalled, and is at height {height}");
        };
        let others = match stalls.map(|(name, _)| name).collect::<Vec<NodeName>>()[..] {
            [] => String::new(),
            ref names => format!(", like {},", in_words(names)),
        };
        format!("the chain is at height {height}, but {first}{others} is {stall}")
    }
}
