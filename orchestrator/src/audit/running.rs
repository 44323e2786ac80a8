//! The audit that follows a chain while it runs.
//!
//! It makes a checkpoint after each snapshot, since the nodes have then synced all that comes before.
//! The one that is stored trails the chain by `retain`, so the final audit reads the kept heights
//! again. Nodes prune only behind the stored one, and none is stored after a violation.

use std::{
    collections::VecDeque,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use amp::{effect::Time, types::Height};
use serde::{Deserialize, Serialize};

use super::{checkpoint::Checkpoint, input::AuditInput, pass::Pass, reader::Goal};

/// Between checkpoints it looks at the latest heights at most so often, and for at most one part of
/// the time in so many.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const IDLE_PER_LOOK: u32 = 30;

/// Where the running audit stands, for people to read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct AuditProgress {
    /// The last height that it has judged.
    pub height: u64,
    /// The first violation, as the property's name and what happened.
    pub violation: Option<String>,
    /// Why it cannot get to its next checkpoint.
    pub obstacle: Option<String>,
}

pub enum AuditNews {
    /// The first violation of each property that has one. The running audit is over.
    Violated(Vec<(&'static str, String)>),
    Obstructed(String),
}

/// What the thread of a pass hands back.
struct Finding {
    goal: Goal,
    height: Height,
    violations: Vec<(&'static str, String)>,
    obstacle: Option<String>,
    checkpoint: Option<Checkpoint>,
    took: Duration,
}

#[derive(Default)]
pub struct RunningAudit {
    pub progress: AuditProgress,
    /// The latest checkpoint, and those that wait to be stored.
    head: Option<Checkpoint>,
    waiting: VecDeque<Checkpoint>,
    /// The height of the last checkpoint that was tried.
    tried: Height,
    next_look: Time,
    /// A pass that found something wrong is made again, with the journal as it is by then. A node
    /// may have restarted, or turned Byzantine, while its logs were being read.
    doubted: Option<Goal>,
    thread: Option<JoinHandle<Finding>>,
    found: Option<Finding>,
}

impl Finding {
    fn of(input: &AuditInput, goal: Goal) -> Self {
        let began = Instant::now();
        let pass = Pass::run(input, input.checkpoint.as_ref(), goal);
        let (violations, obstacle, height) =
            (pass.violations(), pass.obstacle().cloned(), pass.height());
        Self {
            goal,
            height,
            violations,
            obstacle,
            checkpoint: pass.checkpoint,
            took: began.elapsed(),
        }
    }
}

impl RunningAudit {
    /// The pass that is due, if any. `snapshot` is the latest height that is fit for a checkpoint,
    /// and `is_watched` says whether anyone is waiting to see a violation.
    pub fn due(&self, snapshot: Height, is_watched: bool, now: Time) -> Option<Goal> {
        if self.thread.is_some() || self.found.is_some() || self.progress.violation.is_some() {
            return None;
        }
        let checkpoint = (snapshot > self.tried).then_some(Goal::Checkpoint(snapshot));
        let look = (is_watched && now >= self.next_look).then_some(Goal::Tip);
        self.doubted.or(checkpoint).or(look)
    }

    /// A simulation runs the pass at once, so that a seed still gives one run.
    pub fn begin(&mut self, mut input: AuditInput, goal: Goal, is_at_once: bool) {
        self.head = self.head.take().or(input.checkpoint);
        input.checkpoint = self.head.clone();
        input.journal.obligations = None;
        // A violation of an earlier start keeps its evidence too.
        if let Some((property, message)) = input.journal.violations.first_key_value() {
            return self.progress.violation = Some(format!("{property}: {message}"));
        }
        if let Goal::Checkpoint(height) = goal {
            self.tried = height;
            if self.head.as_ref().is_some_and(|head| head.height >= height) {
                return;
            }
        }
        match is_at_once {
            true => self.found = Some(Finding::of(&input, goal)),
            false => self.thread = Some(std::thread::spawn(move || Finding::of(&input, goal))),
        }
    }

    /// Takes in a pass that has ended.
    pub fn collect(&mut self, retain: Height, now: Time) -> Option<AuditNews> {
        let found = match self.thread.take_if(|thread| thread.is_finished()).map(JoinHandle::join) {
            Some(Err(_)) => {
                self.next_look = Time::MAX;
                return self.obstruct("the auditor failed".into());
            }
            Some(Ok(found)) => found,
            None => self.found.take()?,
        };
        self.next_look = now + LOOK_INTERVAL.max(IDLE_PER_LOOK * found.took);
        let is_obstructed = found.obstacle.is_some() && found.goal != Goal::Tip;
        let is_wrong = is_obstructed || !found.violations.is_empty();
        if self.doubted.take().is_none() && is_wrong {
            self.doubted = Some(found.goal);
            return None;
        }
        self.progress.height = self.progress.height.max(found.height);
        if let Some((property, message)) = found.violations.first() {
            self.progress.violation = Some(format!("{property}: {message}"));
            self.waiting.clear();
            return Some(AuditNews::Violated(found.violations));
        }
        if let Some(checkpoint) = found.checkpoint {
            if self.waiting.back().is_none_or(|last| checkpoint.height >= last.height + retain / 4)
            {
                self.waiting.push_back(checkpoint.clone());
            }
            (self.head, self.progress.obstacle) = (Some(checkpoint), None);
        }
        self.obstruct(found.obstacle.filter(|_| is_obstructed)?)
    }

    fn obstruct(&mut self, cause: String) -> Option<AuditNews> {
        self.progress
            .obstacle
            .replace(cause.clone())
            .is_none()
            .then_some(AuditNews::Obstructed(cause))
    }

    /// Takes the latest checkpoint at or below `height`, if it has not been taken.
    pub fn take_checkpoint(&mut self, height: Height) -> Option<Checkpoint> {
        let count = self.waiting.iter().take_while(|it| it.height <= height).count();
        self.waiting.drain(..count).next_back()
    }
}
