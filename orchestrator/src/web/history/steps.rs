//! The journal's last start, replayed: its steps are played again on a cluster model, which shows
//! from when to when each fault was in force.

use std::{collections::BTreeMap, time::Duration};

use amp::types::{Height, NodeName};
use amp_nodes::faults::{LinkFault, LinkRule};
use serde_json::Value;

use crate::{
    console::list,
    failure::Verdict,
    rundir::journal::{Entry, Event},
    scripts::{
        controller::{FaultEffect, Step},
        model::{ClusterModel, NodeState},
        steps,
    },
    spec::{input::Document, load::Load, testnet::Testnet},
};

pub struct StepHistory {
    /// The cluster before the first step, as earlier starts left it.
    pub first: ClusterModel,
    /// The cluster after the last step.
    pub model: ClusterModel,
    /// The cluster when the most faults were in force, and the time of that.
    pub worst: (ClusterModel, u64),
    pub began_ms: u64,
    /// The time of the last entry.
    pub last_ms: u64,
    pub spans: Vec<FaultSpan>,
    pub steps: Vec<TakenStep>,
    pub effects: Vec<FaultEffect>,
    /// The places in `spans` of those that have not ended.
    in_force: BTreeMap<SpanKey, usize>,
    most_in_force: usize,
    /// When the run began to settle.
    settling_ms: Option<u64>,
}

pub struct TakenStep {
    pub ms: u64,
    pub height: Height,
    pub id: String,
    pub step: Step,
    /// Whether it began a fault, or sent a transaction, that a later step can name by its id.
    pub claims_id: bool,
    /// What came of it, if it came to an end.
    pub result: Option<(Verdict, String)>,
}

/// The time for which a fault was in force.
pub struct FaultSpan {
    /// What `heal` calls it, if it can be healed.
    pub id: Option<String>,
    /// `link`, `byzantine` or `node`.
    pub sort: &'static str,
    pub label: String,
    pub from_ms: u64,
    pub from_height: Height,
    pub to_ms: Option<u64>,
}

/// A span's id, sort and label.
type SpanKey = (Option<String>, &'static str, String);

fn few(names: &[NodeName]) -> String {
    if names.len() > 6 { format!("{} nodes", names.len()) } else { list(names) }
}

fn link_label(fault: &LinkFault, model: &ClusterModel) -> String {
    let LinkRule::Partition { groups } = &fault.rule else {
        let ends = |names: &[NodeName]| if names.is_empty() { "all".into() } else { few(names) };
        return format!(
            "{} {} {} {}",
            <&str>::from(&fault.rule),
            ends(&fault.from),
            if fault.both { "↔" } else { "→" },
            ends(&fault.to)
        );
    };
    let (mut sides, named): (Vec<String>, _) =
        (groups.iter().map(|it| few(it)).collect(), groups.concat());
    // Nodes that no group names are in the first.
    let has_rest = model.validators().iter().any(|name| !named.contains(name));
    if let Some(first) = sides.first_mut().filter(|first| first.is_empty() || has_rest) {
        *first = "the rest".into();
    }
    format!("partition {}", sides.join(" | "))
}

fn faults(model: &ClusterModel) -> Vec<SpanKey> {
    // Nodes in the same state share a span.
    let mut groups: BTreeMap<SpanKey, Vec<NodeName>> = BTreeMap::new();
    let mut add = |id: Option<&String>, sort: &'static str, what: &str, name: NodeName| {
        groups.entry((id.cloned(), sort, what.into())).or_default().push(name);
    };
    for (name, it) in &model.behaviors {
        add(Some(&it.id), "byzantine", &it.behavior, *name);
    }
    for (name, it) in &model.clocks {
        let time = humantime::format_duration(Duration::from_millis(it.skew_ms.unsigned_abs()));
        let way = if it.skew_ms < 0 { "behind" } else { "ahead" };
        add(Some(&it.id), "node", &format!("clock {time} {way}"), *name);
    }
    for block in &model.blocks {
        add(Some(&block.id), "node", "blocked", block.proposer);
    }
    for (name, state) in &model.nodes {
        match state {
            NodeState::Running if name.twin => add(None, "byzantine", "running", *name),
            NodeState::Running | NodeState::Left => {}
            state => add(None, "node", &state.to_string(), *name),
        }
    }
    let links = model.links.iter().map(|it| (Some(it.id.clone()), "link", link_label(it, model)));
    let groups = groups
        .into_iter()
        .map(|((id, sort, what), names)| (id, sort, format!("{} {what}", few(&names))));
    links.chain(groups).collect()
}

/// Takes in an event of an earlier start. A resumed chain starts every validator that it has had,
/// and only the step that started a follower names it.
fn recall(model: &mut ClusterModel, event: &Event) {
    if let Event::Step { id, step } = event
        && let Some(step) = read_step(step, model).filter(|it| it.kind == "validators")
    {
        let mut planned = model.clone();
        if step.action.plan(&mut planned, id).is_ok() {
            model.nodes = planned.nodes;
        }
    }
    model.recall(event);
}

fn read_step(json: &Value, model: &ClusterModel) -> Option<Step> {
    steps::read(&Document::from_json(json.clone()).root(), &model.testnet.geography.regions).ok()
}

impl StepHistory {
    pub fn new(testnet: &Testnet, journal: &[Entry]) -> Self {
        let start = journal.iter().rposition(|it| matches!(it.event, Event::Began { .. }));
        let (earlier, entries) = journal.split_at(start.unwrap_or(0));
        let mut model = ClusterModel::new(testnet.clone(), Load::LIGHT);
        earlier.iter().for_each(|entry| recall(&mut model, &entry.event));
        let began_ms = entries.first().map_or(0, |entry| entry.ms);
        let mut step_history = Self {
            first: model.clone(),
            worst: (model.clone(), began_ms),
            model,
            began_ms,
            last_ms: began_ms,
            spans: Vec::new(),
            steps: Vec::new(),
            effects: Vec::new(),
            in_force: BTreeMap::new(),
            most_in_force: 0,
            settling_ms: None,
        };
        for entry in entries {
            step_history.apply(entry);
            step_history.update_spans(entry);
        }
        step_history
    }

    fn apply(&mut self, entry: &Entry) {
        self.last_ms = self.last_ms.max(entry.ms);
        match &entry.event {
            Event::Step { id, step } => self.take(entry, id, step),
            Event::Performed { verdict, result } => {
                if let Some(taken) = self.steps.last_mut().filter(|it| it.result.is_none()) {
                    taken.result = Some((*verdict, result.clone()));
                }
            }
            Event::Died { node, .. } => drop(self.model.nodes.insert(*node, NodeState::Dead)),
            Event::Returned { node } => drop(self.model.nodes.insert(*node, NodeState::Running)),
            Event::Effect { id, took_effect, proof } => self.effects.push(FaultEffect {
                id: id.clone(),
                took_effect: *took_effect,
                proof: proof.clone(),
            }),
            Event::Opened { .. } | Event::Withdrawn | Event::Epoch(_) => {
                self.model.recall(&entry.event)
            }
            Event::Settling => {
                self.settling_ms = Some(entry.ms);
                self.model.links.clear();
                self.model.blocks.clear();
                self.revive(&self.model.in_state(NodeState::Paused));
            }
            // Nodes that were down have been started again if the chain needed them.
            Event::Settled(obligations) => self.revive(&obligations.validators),
            _ => {}
        }
    }

    fn revive(&mut self, names: &[NodeName]) {
        self.model.nodes.extend(names.iter().map(|name| (*name, NodeState::Running)));
    }

    fn take(&mut self, entry: &Entry, id: &str, json: &Value) {
        let Some(step) = read_step(json, &self.model) else { return };
        let is_in_force = |model: &ClusterModel| model.ids_in_force().contains(&id);
        let was_in_force = is_in_force(&self.model);
        // It was planned once already. It is refused now only if an earlier step did not do all
        // that it planned, and then the cluster model is already as this one would leave it.
        let _ = step.action.plan(&mut self.model, id);
        let is_sent = self.model.transactions.last().is_some_and(|last| last == id);
        let claims_id = is_sent || !was_in_force && is_in_force(&self.model);
        self.steps.push(TakenStep {
            ms: entry.ms,
            height: entry.height,
            id: id.into(),
            step,
            claims_id,
            result: None,
        });
    }

    fn update_spans(&mut self, entry: &Entry) {
        let now = faults(&self.model);
        // Only the end of settling names the nodes that were started again at its beginning.
        let is_settled = matches!(entry.event, Event::Settled(_));
        let ms = self.settling_ms.filter(|_| is_settled).unwrap_or(entry.ms);
        for (_, place) in self.in_force.extract_if(.., |key, _| !now.contains(key)) {
            self.spans[place].to_ms = Some(ms);
        }
        let in_force =
            now.len() + self.model.nodes.len() - self.model.in_state(NodeState::Running).len();
        if in_force > self.most_in_force && !now.is_empty() {
            (self.most_in_force, self.worst) = (in_force, (self.model.clone(), ms));
        }
        for key in now {
            self.in_force.entry(key.clone()).or_insert_with(|| {
                let ((id, sort, label), (from_ms, from_height)) = (key, (ms, entry.height));
                self.spans.push(FaultSpan { id, sort, label, from_ms, from_height, to_ms: None });
                self.spans.len() - 1
            });
        }
    }
}
