//! The journal's last start, retold: its steps are played again on a cast, which shows from when
//! to when each fault was in force.

use std::collections::BTreeMap;

use amp::types::{Height, NodeName};
use amp_nodes::faults::{LinkFault, LinkRule};
use serde_json::Value;

use crate::{
    console::list,
    failure::Verdict,
    rundir::journal::{Entry, Event},
    scripts::{
        controller::Effect,
        model::{Cast, State},
        steps::Step,
    },
    spec::{input::Document, load::Load, testnet::Testnet},
};

pub struct Story {
    /// The cluster after the last step.
    pub cast: Cast,
    /// The cluster when the most faults were in force, and the time of that.
    pub worst: (Cast, u64),
    pub began_ms: u64,
    /// The time of the last entry.
    pub last_ms: u64,
    pub spans: Vec<Span>,
    pub steps: Vec<Taken>,
    pub effects: Vec<Effect>,
    /// The places in `spans` of those that have not ended.
    in_force: BTreeMap<Key, usize>,
    most_in_force: usize,
}

pub struct Taken {
    pub ms: u64,
    pub height: Height,
    pub id: String,
    pub step: Step,
    /// Whether it began a fault that a later step can name by its id.
    pub claims_id: bool,
    /// What came of it, if it came to an end.
    pub result: Option<(Verdict, String)>,
}

/// The time for which a fault was in force.
pub struct Span {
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
type Key = (Option<String>, &'static str, String);

fn few(names: &[NodeName]) -> String {
    if names.len() > 6 { format!("{} nodes", names.len()) } else { list(names) }
}

fn link_label(fault: &LinkFault, cast: &Cast) -> String {
    let LinkRule::Partition { groups } = &fault.rule else {
        let ends = |names: &[NodeName]| if names.is_empty() { "all".into() } else { few(names) };
        return format!(
            "{} {} → {}",
            <&str>::from(&fault.rule),
            ends(&fault.from),
            ends(&fault.to)
        );
    };
    let (mut sides, named): (Vec<String>, _) =
        (groups.iter().map(|it| few(it)).collect(), groups.concat());
    // Nodes that no group names are in the first.
    let has_rest = cast.testnet.validators().iter().any(|name| !named.contains(name));
    if let Some(first) = sides.first_mut().filter(|first| first.is_empty() || has_rest) {
        *first = "the rest".into();
    }
    format!("partition {}", sides.join(" | "))
}

fn faults(cast: &Cast) -> Vec<Key> {
    // Nodes in the same plight share a span.
    let mut plights: BTreeMap<Key, Vec<NodeName>> = BTreeMap::new();
    let mut add = |id: Option<&String>, sort: &'static str, what: &str, name: NodeName| {
        plights.entry((id.cloned(), sort, what.into())).or_default().push(name);
    };
    for (name, it) in &cast.behaviors {
        add(Some(&it.id), "byzantine", &it.behavior, *name);
    }
    for block in &cast.blocks {
        add(Some(&block.id), "node", "blocked", block.proposer);
    }
    for (name, state) in &cast.nodes {
        match state {
            State::Running if name.twin => add(None, "byzantine", "running", *name),
            State::Running | State::Left => {}
            state => add(None, "node", &state.to_string(), *name),
        }
    }
    let links = cast.links.iter().map(|it| (Some(it.id.clone()), "link", link_label(it, cast)));
    let plights = plights
        .into_iter()
        .map(|((id, sort, what), names)| (id, sort, format!("{} {what}", few(&names))));
    links.chain(plights).collect()
}

impl Story {
    pub fn new(testnet: &Testnet, journal: &[Entry]) -> Self {
        let start = journal.iter().rposition(|it| matches!(it.event, Event::Began { .. }));
        let (earlier, entries) = journal.split_at(start.unwrap_or(0));
        let mut cast = Cast::new(testnet.clone(), Load::LIGHT);
        cast.faulty.extend(earlier.iter().filter_map(|entry| match entry.event {
            Event::Faulty { node } => Some(node),
            _ => None,
        }));
        let began_ms = entries.first().map_or(0, |entry| entry.ms);
        let mut story = Self {
            worst: (cast.clone(), began_ms),
            cast,
            began_ms,
            last_ms: began_ms,
            spans: Vec::new(),
            steps: Vec::new(),
            effects: Vec::new(),
            in_force: BTreeMap::new(),
            most_in_force: 0,
        };
        for entry in entries {
            story.learn(entry);
            story.update_spans(entry);
        }
        story
    }

    fn learn(&mut self, entry: &Entry) {
        self.last_ms = self.last_ms.max(entry.ms);
        match &entry.event {
            Event::Step { id, step } => self.take(entry, id, step),
            Event::Performed { verdict, result } => {
                if let Some(taken) = self.steps.last_mut().filter(|it| it.result.is_none()) {
                    taken.result = Some((*verdict, result.clone()));
                }
            }
            Event::Died { node, .. } => drop(self.cast.nodes.insert(*node, State::Dead)),
            Event::Returned { node } => drop(self.cast.nodes.insert(*node, State::Running)),
            Event::Effect { id, took_effect, proof } => self.effects.push(Effect {
                id: id.clone(),
                took_effect: *took_effect,
                proof: proof.clone(),
            }),
            Event::Settling => {
                self.cast.links.clear();
                self.cast.blocks.clear();
                self.revive(&self.cast.in_state(State::Paused));
            }
            // Nodes that were down have been started again if the chain needed them.
            Event::Settled(dues) => self.revive(&dues.validators),
            _ => {}
        }
    }

    fn revive(&mut self, names: &[NodeName]) {
        self.cast.nodes.extend(names.iter().map(|name| (*name, State::Running)));
    }

    fn take(&mut self, entry: &Entry, id: &str, json: &Value) {
        let Ok(step) = Step::read(&Document::from_json(json.clone()).root()) else { return };
        let is_in_force = |cast: &Cast| cast.ids_in_force().contains(&id);
        let was_in_force = is_in_force(&self.cast);
        // It was planned once already. It is refused now only if an earlier step did not do all
        // that it planned, and then the cast is already as this one would leave it.
        let _ = step.action.plan(&mut self.cast, id);
        let claims_id = !was_in_force && is_in_force(&self.cast);
        self.steps.push(Taken {
            ms: entry.ms,
            height: entry.height,
            id: id.into(),
            step,
            claims_id,
            result: None,
        });
    }

    fn update_spans(&mut self, entry: &Entry) {
        let now = faults(&self.cast);
        for (_, place) in self.in_force.extract_if(.., |key, _| !now.contains(key)) {
            self.spans[place].to_ms = Some(entry.ms);
        }
        let in_force = now.len() + self.cast.nodes.len() - self.cast.in_state(State::Running).len();
        if in_force > self.most_in_force && !now.is_empty() {
            (self.most_in_force, self.worst) = (in_force, (self.cast.clone(), entry.ms));
        }
        for key in now {
            self.in_force.entry(key.clone()).or_insert_with(|| {
                let ((id, sort, label), (from_ms, from_height)) = (key, (entry.ms, entry.height));
                self.spans.push(Span { id, sort, label, from_ms, from_height, to_ms: None });
                self.spans.len() - 1
            });
        }
    }
}
