//! The end of a run: heal, and give the cluster time to pay what it owes.
//!
//! Nothing is judged here. What was owed goes into the journal, and the auditor checks it from disk.

use amp::types::NodeName;

use super::{Director, Effect};
use crate::{
    failure::Failure,
    rundir::journal::{Dues, Event},
    scripts::{engine::Order, model::State},
};

impl Director {
    /// Byzantine nodes stay Byzantine. Nodes that are down stay down, unless the chain may need
    /// their votes or their payloads.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        self.record(Event::Settling)?;
        self.cast.load.rate = 0;
        self.cast.links.clear();
        self.cast.blocks.clear();
        // Someone may have paused a node behind our back, so all are resumed.
        let alive: Vec<NodeName> = self.alive.keys().copied().collect();
        self.order(&alive, Order::Resume).await?;
        self.look().await?;
        self.reconcile();
        self.death = None;
        self.install().await?;
        if let Some(reason) = self.cast.over_budget() {
            return self.record(Event::Unsettled { reason });
        }
        if self.cast.excuse().is_some() || self.cast.may_lack_payloads() {
            let mut down = self.cast.in_state(State::Down);
            down.retain(|name| name.is_validator() && self.cast.is_correct(*name));
            self.start(&down).await?;
        }
        let lack =
            || "the only holders of a payload may be among the validators that are gone".into();
        match self.cast.excuse().or_else(|| self.cast.may_lack_payloads().then(lack)) {
            Some(reason) => self.record(Event::Unsettled { reason }),
            None => {
                let dues = self.collect().await?;
                self.record(Event::Settled(dues))
            }
        }
    }

    async fn collect(&mut self) -> Result<Dues, Failure> {
        let validators = self.cast.witnesses();
        let mut proposers = self.cast.running_proposers();
        proposers.retain(|it| {
            self.cast.is_correct(*it)
                && !self.cast.may_lack_seat(*it)
                && validators.iter().any(|other| self.cast.graph.links(*it, *other))
        });
        let have_answered =
            |this: &Self| proposers.iter().chain(&validators).all(|it| this.status(*it).is_some());
        if !self.until(self.patience() * 2, have_answered).await? {
            return Err(Failure::no_verdict("some nodes did not say where they stand"));
        }
        let proposer = |this: &Self, name: &NodeName| this.status(*name)?.proposer.clone();
        let accepted = proposers
            .iter()
            .filter_map(|name| Some((*name, proposer(self, name)?.accepted)))
            .collect();
        let mut dues = Dues { validators, target: self.tip(|it| it.decided_height), accepted };
        self.until_stuck(|this| {
            let ordered = |name: &NodeName| proposer(this, name).map_or(0, |it| it.ordered);
            let owing = dues.accepted.iter().filter(|(name, due)| ordered(name) < **due);
            owing.map(|(name, _)| (*name, ordered(name))).collect()
        })
        .await?;
        for (name, accepted) in self.retired.iter().filter(|(name, _)| self.cast.is_correct(**name))
        {
            dues.accepted.entry(*name).or_insert(*accepted);
        }
        // One height more than anyone has seen decided shows that the chain moves.
        let followed = proposers.iter().filter_map(|name| self.progress_of(*name));
        dues.target =
            1 + followed.fold(dues.target.max(self.tip(|it| it.decided_height)), u64::max);
        self.until_stuck(|this| this.short_of(&dues.validators, dues.target)).await?;
        Ok(dues)
    }

    /// Ends every node. `settled` is how settling went, or why it was not tried.
    pub async fn end(&mut self, settled: Result<(), Failure>) -> Result<(), Failure> {
        let mut outcome = self.look().await;
        for Effect { id, took_effect, proof } in self.effects.report() {
            outcome = outcome.and(self.record(Event::Effect { id, took_effect, proof }));
        }
        if let Err(reason) = settled {
            outcome = outcome.and(self.record(Event::Unsettled { reason: reason.to_string() }));
        }
        self.engine.shut_down().await.and(outcome)
    }
}
