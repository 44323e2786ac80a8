//! The end of a run: heal, and give the cluster time to meet its obligations.
//!
//! Nothing is judged here. The obligations go into the journal, and the auditor checks them from
//! disk.

use amp::types::NodeName;

use super::{Controller, FaultEffect};
use crate::{
    failure::Failure,
    rundir::journal::{Event, Obligations},
    scripts::{engine::NodeCommand, model::NodeState},
};

impl Controller {
    /// Byzantine nodes stay Byzantine. Nodes that are down stay down, unless the chain may need
    /// their votes or their payloads. An idle chain is woken, since it must show that it moves.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        self.record(Event::Settling)?;
        self.is_settling = true;
        self.model.load.rate = 0;
        self.model.links.clear();
        self.model.blocks.clear();
        // Someone may have paused a node behind our back, so all are resumed.
        let alive: Vec<NodeName> = self.alive.keys().copied().collect();
        self.command(&alive, NodeCommand::Resume).await?;
        self.poll().await?;
        self.reconcile();
        self.death = None;
        self.apply_faults().await?;
        if let Some(reason) = self.model.over_budget() {
            return self.record(Event::Unsettled { reason });
        }
        if self.model.reason_to_stall().is_some()
            || self.model.may_lack_payloads()
            || self.model.may_miss_the_wiped()
        {
            let mut down = self.model.in_state(NodeState::Down);
            down.retain(|name| name.is_validator() && self.model.is_correct(*name));
            self.start(&down).await?;
        }
        let lack =
            || "the only holders of a payload may be among the validators that are gone".into();
        match self.model.reason_to_stall().or_else(|| self.model.may_lack_payloads().then(lack)) {
            Some(reason) => self.record(Event::Unsettled { reason }),
            None => {
                let obligations = self.await_obligations().await?;
                if self.model.may_miss_the_wiped() && !self.has_met(&obligations) {
                    let reason = "the wipes may have taken what no other correct validator held";
                    return self.record(Event::Unsettled { reason: reason.into() });
                }
                self.record(Event::Settled(obligations))
            }
        }
    }

    fn has_met(&self, obligations: &Obligations) -> bool {
        let is_ordered = |(name, due): (&NodeName, &u64)| {
            self.status(*name)
                .and_then(|it| it.proposer.as_ref())
                .is_none_or(|it| it.ordered >= *due)
        };
        self.nodes_below(&obligations.validators, obligations.target).is_empty()
            && obligations.accepted.iter().all(is_ordered)
    }

    async fn await_obligations(&mut self) -> Result<Obligations, Failure> {
        let validators = self.model.running_correct_validators();
        let mut proposers = self.model.running_proposers();
        proposers.retain(|it| {
            self.model.is_correct(*it)
                && !self.model.may_lack_guest_seat(*it)
                && validators.iter().any(|other| self.model.graph.links(*it, *other))
        });
        let have_answered =
            |this: &Self| proposers.iter().chain(&validators).all(|it| this.status(*it).is_some());
        if !self.wait_until(self.response_timeout() * 2, have_answered).await? {
            return Err(Failure::no_verdict("some nodes did not say where they stand"));
        }
        let proposer = |this: &Self, name: &NodeName| this.status(*name)?.proposer.clone();
        let accepted = proposers
            .iter()
            .filter_map(|name| Some((*name, proposer(self, name)?.accepted)))
            .collect();
        let target = self.tip(|it| it.decided_height);
        self.wait_until_stuck(|this| this.awaited_for_change(!this.model.sets.is_change_open()))
            .await?;
        let epoch = Some(self.model.sets.due_epoch()).filter(|epoch| *epoch > 0);
        let mut obligations = Obligations { validators, target, accepted, epoch };
        self.wait_until_stuck(|this| {
            let ordered = |name: &NodeName| proposer(this, name).map_or(0, |it| it.ordered);
            let behind = obligations.accepted.iter().filter(|(name, due)| ordered(name) < **due);
            behind.map(|(name, _)| (*name, ordered(name))).collect()
        })
        .await?;
        for (name, accepted) in
            self.retired.iter().filter(|(name, _)| self.model.is_correct(**name))
        {
            obligations.accepted.entry(*name).or_insert(*accepted);
        }
        // One height more than anyone has seen decided shows that the chain moves.
        let followed = proposers.iter().filter_map(|name| self.progress_of(*name));
        obligations.target =
            1 + followed.fold(obligations.target.max(self.tip(|it| it.decided_height)), u64::max);
        self.wait_until_stuck(|this| this.nodes_below(&obligations.validators, obligations.target))
            .await?;
        Ok(obligations)
    }

    /// Ends every node. `settled` is how settling went, or why it was not tried.
    pub async fn end(&mut self, settled: Result<(), Failure>) -> Result<(), Failure> {
        let mut outcome = self.poll().await;
        for FaultEffect { id, took_effect, proof } in self.effects.report() {
            outcome = outcome.and(self.record(Event::Effect { id, took_effect, proof }));
        }
        if let Err(reason) = settled {
            outcome = outcome.and(self.record(Event::Unsettled { reason: reason.to_string() }));
        }
        self.engine.shut_down().await.and(outcome)
    }
}
