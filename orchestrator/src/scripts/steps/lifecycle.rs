//! Steps that end, start and freeze processes.

use std::{str::FromStr, sync::Arc};

use amp::types::{NodeName, Tuning};
use amp_nodes::{
    faults::{Crash, CrashPoint},
    process::STOPPED_SIGNING,
    store::DiskFault,
};
use async_trait::async_trait;
use serde_json::Value;
use strum::VariantNames;

use super::{Action, Kind, Parsed, Within, required_names};
use crate::{
    console::list,
    failure::Failure,
    rundir::journal::Event,
    scripts::{
        controller::Director,
        engine::Order,
        model::{Cast, Objection, State},
    },
    spec::{
        input::{Document, Field, Problem},
        testnet::{TUNING_KEYS, read_tuning},
    },
};

pub const CRASH: Kind = Kind {
    name: "crash",
    keys: &["node", "after", "power_loss", "within"],
    read: |table| {
        let (after, power_loss) =
            (variant(table, "after", "crash point")?, table.or("power_loss", false)?);
        end(table, Order::Crash(Crash { after, power_loss }))
    },
};
pub const STOP: Kind =
    Kind { name: "stop", keys: &["node"], read: |table| end(table, Order::Stop) };
pub const DISK: Kind = Kind {
    name: "disk",
    keys: &["node", "fault", "within"],
    read: |table| {
        end(table, Order::Disk(variant(table, "fault", "disk fault")?.unwrap_or(DiskFault::Full)))
    },
};
pub const RESTART: Kind = Kind {
    name: "restart",
    keys: &["node", "set"],
    read: |table| {
        let settings = table.get("set").map(|field| read_settings(&field)).transpose()?;
        Ok(Arc::new(Restart { nodes: required_names(table, "node")?, settings }))
    },
};
pub const PAUSE: Kind = Kind {
    name: "pause",
    keys: &["node"],
    read: |table| Ok(Arc::new(Pause(required_names(table, "node")?))),
};
pub const RESUME: Kind = Kind {
    name: "resume",
    keys: &["node"],
    read: |table| Ok(Arc::new(Resume(required_names(table, "node")?))),
};

fn variant<T: FromStr + VariantNames>(
    table: &Field,
    key: &str,
    what: &str,
) -> Result<Option<T>, Problem> {
    Ok(table.optional_word(key, what, T::VARIANTS)?.and_then(|word| word.parse().ok()))
}

fn end(table: &Field, order: Order) -> Parsed {
    Ok(Arc::new(End { nodes: required_names(table, "node")?, order, within: Within::read(table)? }))
}

/// Gives an order that ends nodes, and waits until it has.
pub(super) struct End {
    pub nodes: Vec<NodeName>,
    pub order: Order,
    pub within: Within,
}

#[async_trait(?Send)]
impl Action for End {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        if let Order::Crash(Crash { after: Some(point), .. }) = self.order
            && point != CrashPoint::Payload
            && self.nodes.iter().any(|node| !node.is_validator())
        {
            return Err(Objection::new("after", "a proposer's only crash point is \"payload\""));
        }
        // A paused node can be signalled, but cannot be told anything.
        let is_signal = [Order::Stop, Order::Crash(Crash::default())].contains(&self.order);
        cast.shift(
            &self.nodes,
            if is_signal { &[State::Running, State::Paused] } else { &[State::Running] },
            State::Down,
        )
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        if matches!(self.order, Order::Crash(Crash { power_loss: true, .. })) {
            self.nodes
                .iter()
                .try_for_each(|node| director.record(Event::PowerLoss { node: *node }))?;
        }
        director.order(&self.nodes, self.order).await?;
        let have_ended =
            |director: &Director| self.nodes.iter().all(|node| director.farewell(*node).is_some());
        if !director.until(self.within.limit(director), have_ended).await? {
            let rest = list(self.nodes.iter().filter(|node| director.farewell(**node).is_none()));
            return Err(Failure::no_verdict(format!(
                "the fault took no effect: {rest} did not end {}",
                self.within.describe(director)
            )));
        }
        let mut causes: Vec<String> = Vec::new();
        for (node, exit) in
            self.nodes.iter().filter_map(|node| Some((node, director.farewell(*node)?)))
        {
            causes.push(match self.order {
                Order::Disk(_) if exit.cause.contains(STOPPED_SIGNING) => {
                    format!("{node} {}", exit.cause)
                }
                Order::Stop if exit.was_killed => format!("{node} stopped"),
                Order::Crash(_) if exit.was_killed => format!("{node} crashed"),
                _ => {
                    return Err(Failure::no_verdict(format!(
                        "{node} did not end as it was told to: it {}",
                        exit.cause
                    )));
                }
            });
        }
        Ok(causes.join("; "))
    }
}

fn read_settings(field: &Field) -> Result<Value, Problem> {
    if field.value.as_str().is_some_and(|text| text.parse::<NodeName>().is_ok()) {
        return Err(field.expected("settings").hint("give several nodes as v0,v1"));
    }
    field.as_table("{ quota = 4 }", |table| {
        table.only("`set`", TUNING_KEYS)?;
        read_tuning(table, &Tuning::for_size(1)).map(|_| table.value.clone())
    })
}

/// Starts nodes that are down. One that is running is stopped first.
struct Restart {
    nodes: Vec<NodeName>,
    /// Settings that change, for these nodes and for every node that starts later.
    settings: Option<Value>,
}

impl Restart {
    fn retune(&self, settings: &Value, cast: &mut Cast) -> Result<(), Objection> {
        let (table, old) = (Document::from_json(settings.clone()), &cast.testnet.tuning);
        let new = read_tuning(&table.root(), old).map_err(|problem| Objection("set", problem))?;
        let mut others = [cast.in_state(State::Running), cast.in_state(State::Paused)].concat();
        others.retain(|node| node.is_validator() && !self.nodes.contains(node));
        // Validators under reliable broadcast would wait for supports that the others never send.
        if new.broadcast != old.broadcast && !others.is_empty() {
            let cause =
                format!("all validators need the same `broadcast`; restart {} too", list(others));
            return Err(Objection::new("set", cause));
        }
        cast.retune(new);
        Ok(())
    }
}

#[async_trait(?Send)]
impl Action for Restart {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        self.settings.iter().try_for_each(|settings| self.retune(settings, cast))?;
        cast.shift(
            &self.nodes,
            &[State::Down, State::Dead, State::Running, State::Paused],
            State::Running,
        )
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        let nodes: Vec<NodeName> =
            self.nodes.iter().copied().filter(|node| director.is_alive(*node)).collect();
        if !nodes.is_empty() {
            director.cast.nodes.extend(nodes.iter().map(|node| (*node, State::Down)));
            End { nodes, order: Order::Stop, within: Within(None) }.perform(director).await?;
        }
        director.start(&self.nodes).await?;
        Ok(format!("{} started", list(&self.nodes)))
    }
}

struct Pause(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Pause {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.shift(&self.0, &[State::Running], State::Paused)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        director.order(&self.0, Order::Pause).await?;
        Ok(format!("{} paused", list(&self.0)))
    }
}

struct Resume(Vec<NodeName>);

#[async_trait(?Send)]
impl Action for Resume {
    fn plan(&self, cast: &mut Cast, _: &str) -> Result<(), Objection> {
        cast.shift(&self.0, &[State::Paused], State::Running)
    }

    async fn perform(&self, director: &mut Director) -> Result<String, Failure> {
        director.order(&self.0, Order::Resume).await?;
        // The faults may have changed while it could not be told.
        director.install().await?;
        Ok(format!("{} resumed", list(&self.0)))
    }
}
