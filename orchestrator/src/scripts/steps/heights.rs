//! Steps that wait on the chain's height, or hold it to an expectation.
//!
//! The chain's height is the highest that a running, correct validator has finalized.

use std::{sync::Arc, time::Duration};

use amp::types::{Height, NodeName};
use async_trait::async_trait;

use super::{Action, Kind, Parsed, Within, names};
use crate::{
    console::list,
    failure::Failure,
    scripts::{
        controller::Director,
        model::{Cast, Objection, State},
    },
    spec::input::{Field, Problem},
};

pub const WAIT: Kind =
    Kind { name: "wait", keys: &["for", "height", "heights", "within"], read: wait };
pub const EXPECT_PROGRESS: Kind = Kind {
    name: "expect-progress",
    keys: &["heights", "node", "within"],
    read: |table| {
        let goal = Goal::More(positive(table, "heights")?.unwrap_or(1));
        Ok(Arc::new(Reach {
            goal,
            nodes: names(table, "node")?,
            within: Within::read(table)?,
            is_expected: true,
        }))
    },
};
pub const EXPECT_STALL: Kind = Kind {
    name: "expect-stall",
    keys: &["for", "node"],
    read: |table| {
        Ok(Arc::new(Stall { duration: table.required("for")?, nodes: names(table, "node")? }))
    },
};
pub const EXPECT_CAUGHT_UP: Kind = Kind {
    name: "expect-caught-up",
    keys: &["node", "within"],
    read: |table| {
        Ok(Arc::new(CaughtUp { nodes: names(table, "node")?, within: Within::read(table)? }))
    },
};

pub fn positive(table: &Field, key: &str) -> Result<Option<u64>, Problem> {
    match table.optional::<u64>(key)? {
        Some(number) if !(1..=1 << 48).contains(&number) => {
            Err(table.blame(key).expected("from 1 to 2^48"))
        }
        number => Ok(number),
    }
}

fn wait(table: &Field) -> Parsed {
    let goal =
        match (table.optional("for")?, positive(table, "height")?, positive(table, "heights")?) {
            (Some(duration), None, None) => return Ok(Arc::new(Linger(duration))),
            (None, Some(height), None) => Goal::Height(height),
            (None, None, Some(heights)) => Goal::More(heights),
            _ => return Err(table.problem("wait takes one of `for`, `height` and `heights`")),
        };
    Ok(Arc::new(Reach {
        goal,
        nodes: Vec::new(),
        within: Within::read(table)?,
        is_expected: false,
    }))
}

/// Requires validators that can be asked.
fn require_running(cast: &Cast, nodes: &[NodeName]) -> Result<(), Objection> {
    cast.know_validators("node", nodes)?;
    if !cast.in_state(State::Running).iter().any(|node| node.is_validator()) {
        return Err(Objection::new("do", "no validator is running at this point"));
    }
    cast.require(nodes, &[State::Running])
}

fn standings(director: &Director, nodes: &[NodeName]) -> String {
    let nodes = if nodes.is_empty() { director.cast.witnesses() } else { nodes.to_vec() };
    list(nodes.iter().map(|node| match director.validator(*node) {
        Some(status) => format!("{node}:{}", status.finalized_height),
        None => format!("{node}:?"),
    }))
}

struct Linger(Duration);

#[async_trait(?Send)]
impl Action for Linger {
    fn plan(&self, _: &mut Cast, _: &str) -> Result<(), Objection> {
        Ok(())
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        director.until(self.0, |_| false).await?;
        Ok(format!("at height {}", director.height()))
    }
}

enum Goal {
    Height(Height),
    More(u64),
}

struct Reach {
    goal: Goal,
    /// Each of these must get there. With none, the chain must.
    nodes: Vec<NodeName>,
    within: Within,
    is_expected: bool,
}

#[async_trait(?Send)]
impl Action for Reach {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        require_running(cast, &self.nodes)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let target = match self.goal {
            Goal::Height(height) => height,
            Goal::More(heights) => {
                director.height().max(director.tip(|it| it.decided_height)) + heights
            }
        };
        let waiting = |it: &Director| match it.short_of(&self.nodes, target) {
            short if short.is_empty() && it.height() < target => {
                let validators = it.cast.testnet.validators().into_iter();
                validators.map(|name| (name, it.height())).collect()
            }
            short => short,
        };
        let Err(within) = self.within.await_nodes(director, waiting).await? else {
            return Ok(format!("reached height {target}"));
        };
        let standings = standings(director, &self.nodes);
        let message =
            format!("height {target} was not reached {within}; finalized heights are {standings}");
        Err(if self.is_expected { Failure::Unmet(message) } else { Failure::NoVerdict(message) })
    }
}

struct Stall {
    duration: Duration,
    nodes: Vec<NodeName>,
}

#[async_trait(?Send)]
impl Action for Stall {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        let block_time = cast.testnet.tuning.block_time;
        if self.duration <= 2 * block_time {
            let message = format!(
                "a healthy chain would pass this too: `for` must be over two block times of {block_time:?}"
            );
            return Err(Objection::new("for", message));
        }
        require_running(cast, &self.nodes)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let highest = |it: &Director| match self.nodes[..] {
            [] => it.tip(|status| status.decided_height),
            _ => self
                .nodes
                .iter()
                .filter_map(|node| it.validator(*node))
                .map(|it| it.decided_height)
                .max()
                .unwrap_or(0),
        };
        let watched =
            if self.nodes.is_empty() { director.cast.witnesses() } else { self.nodes.clone() };
        // Silence is no proof of a stall.
        let hear_all = async |director: &mut Director| {
            let have_answered =
                |it: &Director| watched.iter().all(|node| it.validator(*node).is_some());
            match director.until(director.patience(), have_answered).await? {
                true => Ok(()),
                false => Err(Failure::no_verdict("some validators did not say where they stand")),
            }
        };
        hear_all(director).await?;
        // The votes for the height in progress may all have been cast before the fault began.
        let ceiling = director.tip(|it| it.decided_height).max(highest(director)) + 1;
        loop {
            let start = highest(director);
            director.until(self.duration, |it| highest(it) > start).await?;
            hear_all(director).await?;
            if highest(director) <= start {
                return Ok(format!("stayed at height {start}"));
            }
            if highest(director) > ceiling {
                return Err(Failure::Unmet(format!(
                    "there was no stall: height {} was decided",
                    highest(director)
                )));
            }
        }
    }
}

struct CaughtUp {
    /// With none, every running, correct validator.
    nodes: Vec<NodeName>,
    within: Within,
}

#[async_trait(?Send)]
impl Action for CaughtUp {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        require_running(cast, &self.nodes)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let nodes =
            if self.nodes.is_empty() { director.cast.witnesses() } else { self.nodes.clone() };
        // The tip moves, so each look is held to the tip of the look before.
        let mut tip = director.height();
        let behind = |it: &Director| {
            let due = std::mem::replace(&mut tip, it.height());
            // A node gets nearer only if it gains on the tip.
            let gain = |(name, height): (NodeName, Height)| (name, Height::MAX - (due - height));
            it.short_of(&nodes, due).into_iter().map(gain).collect()
        };
        let Err(within) = self.within.await_nodes(director, behind).await? else {
            return Ok(format!("level at height {tip}"));
        };
        let standings = standings(director, &nodes);
        Err(Failure::Unmet(format!(
            "not caught up with height {tip} {within}; finalized heights are {standings}"
        )))
    }
}
