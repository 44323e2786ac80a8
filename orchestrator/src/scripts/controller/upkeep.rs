//! What keeps a long run going: the running audit, which lets the nodes prune, and the watch on the
//! disk.

use std::collections::VecDeque;

use amp::types::{Height, NodeName};
use amp_nodes::text::escape_line;

use super::Controller;
use crate::{
    audit::{AuditNews, Checkpoint, RunningAudit},
    failure::Failure,
    rundir::{
        disk_use::{DiskWatch, Room},
        journal::Event,
    },
    scripts::{engine::NodeCommand, model::NodeState},
};

/// The most that are remembered, while no checkpoint is stored.
const QUIET_HEIGHTS: usize = 64;

#[derive(Default)]
pub(super) struct Upkeep {
    pub audit: RunningAudit,
    /// The last checkpoint that was stored.
    stored: Option<Checkpoint>,
    /// Heights that passed whole with no fault in force: the last before that checkpoint, and some
    /// later ones. And the height since which none has been.
    quiet: VecDeque<Height>,
    quiet_since: Option<Height>,
    pub disk: DiskWatch,
}

impl Controller {
    /// The audit runs if it is needed for pruning, or if someone is there to see what it finds.
    pub(super) fn has_running_audit(&self) -> bool {
        self.model.testnet.tuning.retain.is_some() || self.snapshots.is_some()
    }

    /// The last height that the running audit has judged.
    pub fn audited_height(&self) -> Height {
        self.upkeep.audit.progress.height
    }

    pub(super) async fn follow_audit(&mut self) -> Result<(), Failure> {
        if !self.has_running_audit() || self.height == 0 {
            return Ok(());
        }
        let (retain, now) =
            (self.model.testnet.tuning.retain.map_or(0, u64::from), self.engine.now());
        self.note_quiet(retain);
        let is_watched = self.snapshots.is_some();
        if let Some(goal) = self.upkeep.audit.due(self.checkpoint_height(), is_watched, now) {
            let logs = self.engine.running_logs().await?;
            self.upkeep.audit.begin(logs, goal, self.engine.has_virtual_clock());
        }
        match self.upkeep.audit.collect(retain, now) {
            Some(AuditNews::Violated(violations)) => {
                for (property, message) in violations {
                    (self.log)(&format!(
                        "FAIL {property}: {}",
                        escape_line(message.replace('\n', "; "))
                    ));
                    self.record(Event::Violated { property: property.into(), message })?;
                }
            }
            Some(AuditNews::Obstructed(cause)) => {
                (self.log)(&format!(
                    "the running audit is held up, and so is pruning: {}",
                    escape_line(cause)
                ));
            }
            None => {}
        }
        if let Some(checkpoint) =
            self.upkeep.audit.take_checkpoint(self.height.saturating_sub(retain))
        {
            let quiet = &mut self.upkeep.quiet;
            while quiet.get(1).is_some_and(|next| *next <= checkpoint.height) {
                quiet.pop_front();
            }
            let quiet = quiet.front().copied().filter(|it| *it <= checkpoint.height);
            self.engine.store_checkpoint(&checkpoint, quiet.unwrap_or(0))?;
            self.upkeep.stored = Some(checkpoint);
        }
        self.permit_pruning().await
    }

    /// Notes the heights up to which the journal may be pruned, a few in each span that is kept.
    fn note_quiet(&mut self, retain: Height) {
        let mut states = self.model.nodes.values();
        let is_quiet = self.model.ids_in_force().is_empty()
            && states.all(|it| matches!(it, NodeState::Running | NodeState::Left));
        let Upkeep { quiet, quiet_since, .. } = &mut self.upkeep;
        *quiet_since = quiet_since.or(Some(self.height)).filter(|_| is_quiet && retain > 0);
        if quiet_since.is_some_and(|since| since < self.height)
            && quiet.len() < QUIET_HEIGHTS
            && quiet.back().is_none_or(|last| self.height > last + retain / 4)
        {
            quiet.push_back(self.height);
        }
    }

    /// The latest height whose snapshot all correct validators have that are not an interval behind.
    /// Two more must be decided, so that all votes which can come to count for it are logged.
    fn checkpoint_height(&self) -> Height {
        let interval: Height = self.model.testnet.retention.snapshot_interval.map_or(0, u64::from);
        let validators = self.model.running_correct_validators();
        let heights =
            validators.into_iter().filter_map(|name| self.validator(name)?.snapshot_height);
        let latest: Height = heights.clone().max().unwrap_or(0);
        let common = heights.filter(|it| it.saturating_add(interval) >= latest).min().unwrap_or(0);
        if common.saturating_add(2) <= self.height {
            common
        } else {
            common.saturating_sub(interval)
        }
    }

    async fn permit_pruning(&mut self) -> Result<(), Failure> {
        let Some(checkpoint) =
            self.upkeep.stored.as_ref().filter(|_| self.model.testnet.tuning.retain.is_some())
        else {
            return Ok(());
        };
        let answering: Vec<NodeName> = self.statuses.keys().copied().collect();
        for name in answering {
            if let Some(incarnation) =
                self.alive.get_mut(&name).filter(|it| it.audited < checkpoint.height)
            {
                incarnation.audited = checkpoint.height;
                self.engine.command(name, NodeCommand::Audited(checkpoint.permit(name))).await?;
            }
        }
        Ok(())
    }

    /// Warns when the disk runs short. When it is all but full, the step in progress ends.
    pub(super) fn watch_disk(&mut self) -> Result<(), Failure> {
        let (now, watch) = (self.engine.now(), &mut self.upkeep.disk);
        let Some(sample) = watch.is_due(now).then(|| self.engine.disk_use()).flatten() else {
            return Ok(());
        };
        let before: Room = watch.room;
        let Some(room) = watch.add(now, sample, self.model.testnet.retention.min_free_mb) else {
            return Ok(());
        };
        let seen = watch.latest.unwrap_or(sample);
        if before == Room::Ample {
            (self.log)(&format!("warning: the disk is filling up: {seen}; `retain` bounds a run"));
        }
        if room == Room::Exhausted {
            let cause = format!("the testnet was stopped before its disk filled: {seen}");
            self.model.load.rate = 0;
            (self.log)(self.death.insert(cause.clone()));
            self.record(Event::OutOfRoom { cause })?;
        }
        Ok(())
    }

    pub fn is_out_of_room(&self) -> bool {
        self.upkeep.disk.room == Room::Exhausted
    }
}
