//! Keeps count of what each fault has done, across the incarnations of the nodes.
//!
//! A run in which a fault never took effect has not tested what it set out to test, and must not
//! pass.

use std::collections::BTreeMap;

use amp::{effect::Refusal, types::NodeName};
use amp_nodes::{
    faults::FaultStatus,
    node::{Counters, Status},
};
use serde::{Deserialize, Serialize};

/// What shows that a fault took effect.
#[derive(Clone, Debug, Default)]
pub struct EffectCriteria {
    /// What a hit of this fault means, if nodes count its hits.
    pub hits: Option<&'static str>,
    /// What some node must have refused, and from whom.
    pub refusal: Option<(Refusal, Vec<NodeName>)>,
    /// The likely cause, if there are no hits.
    pub hint: Option<&'static str>,
}

impl EffectCriteria {
    pub fn hits(meaning: &'static str) -> Self {
        Self { hits: Some(meaning), ..Self::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FaultEffect {
    pub id: String,
    pub took_effect: bool,
    /// The counts that show it, or fail to.
    pub proof: String,
}

struct Watched {
    id: String,
    criteria: EffectCriteria,
    /// The hits and the refusals that had been counted when the fault began.
    before: [u64; 2],
    /// Those counts when, after it was lifted, a fault began that would be taken for it.
    after: Option<[u64; 2]>,
}

#[derive(Default)]
pub struct FaultEffects {
    watched: Vec<Watched>,
    /// The latest word from each node's current incarnation.
    hits: BTreeMap<NodeName, Vec<FaultStatus>>,
    counters: BTreeMap<NodeName, Counters>,
    /// Totals for faults that were lifted, and incarnations that have ended.
    past_hits: BTreeMap<String, u64>,
    past_refusals: BTreeMap<(String, NodeName), u64>,
    past_events: BTreeMap<(NodeName, String), u64>,
}

impl FaultEffects {
    /// `in_force` are the ids of the faults that were in force until now.
    pub fn watch(&mut self, id: &str, criteria: EffectCriteria, in_force: &[&str]) {
        let mut watched = std::mem::take(&mut self.watched);
        for old in watched.iter_mut().filter(|old| !in_force.contains(&old.id.as_str())) {
            if old.id == id
                || (criteria.refusal.is_some() && old.criteria.refusal == criteria.refusal)
            {
                old.after.get_or_insert(self.counts(&old.id, &old.criteria));
            }
        }
        watched.push(Watched {
            id: id.into(),
            before: self.counts(id, &criteria),
            after: None,
            criteria,
        });
        self.watched = watched;
    }

    pub fn observe(&mut self, status: &Status) {
        self.hits.insert(status.name, status.faults.clone());
        self.counters.insert(status.name, status.counters.clone());
    }

    /// Takes a node's final counts, now that only the faults `kept` are in force there.
    pub fn replace(&mut self, node: NodeName, finals: Vec<FaultStatus>, kept: &[&str]) {
        let (kept, lifted) =
            finals.into_iter().partition(|fault| kept.contains(&fault.id.as_str()));
        self.hits.insert(node, kept);
        self.retire(lifted);
    }

    fn retire(&mut self, faults: Vec<FaultStatus>) {
        for fault in faults {
            *self.past_hits.entry(fault.id).or_default() += fault.hits;
        }
    }

    /// The node's counters start from zero in its next incarnation.
    pub fn end_incarnation(&mut self, node: NodeName) {
        let faults = self.hits.remove(&node).unwrap_or_default();
        self.retire(faults);
        let Counters { events, refused, .. } = self.counters.remove(&node).unwrap_or_default();
        for (event, count) in events {
            *self.past_events.entry((node, event.into())).or_default() += count;
        }
        for (reason, peers) in refused {
            for (peer, count) in peers {
                *self.past_refusals.entry((reason.to_string(), peer)).or_default() += count;
            }
        }
    }

    /// How often `node` has counted `event`, in all its incarnations.
    pub fn events(&self, node: NodeName, event: &str) -> u64 {
        let present = self.counters.get(&node).and_then(|it| it.events.get(event));
        present.into_iter().chain(self.past_events.get(&(node, event.into()))).sum()
    }

    /// How often any node has refused something of `peer`'s for `reason`.
    pub fn refusals(&self, reason: &str, peer: NodeName) -> u64 {
        let present = self.counters.values().filter_map(|it| it.refused.get(reason)?.get(&peer));
        present.chain(self.past_refusals.get(&(reason.into(), peer))).sum()
    }

    fn counts(&self, id: &str, criteria: &EffectCriteria) -> [u64; 2] {
        let present =
            self.hits.values().flatten().filter(|fault| fault.id == id).map(|fault| &fault.hits);
        let refusals = criteria.refusal.iter().flat_map(|(reason, peers)| {
            peers.iter().map(|it| self.refusals((*reason).into(), *it))
        });
        [present.chain(self.past_hits.get(id)).sum(), refusals.sum()]
    }

    /// In the order in which the faults began.
    pub fn report(&self) -> Vec<FaultEffect> {
        let effect = |Watched { id, criteria, before, after }: &Watched| {
            let after = after.unwrap_or_else(|| self.counts(id, criteria));
            let [hits, refusals] = [0, 1].map(|k| after[k].saturating_sub(before[k]));
            let hint = criteria.hint.filter(|_| hits == 0).map(|it| format!("; {it}"));
            let hits = criteria.hits.map(|meaning| (hits, meaning.to_owned()));
            let refusals = criteria
                .refusal
                .as_ref()
                .map(|(it, _)| (refusals, format!("refused as {}", <&str>::from(it))));
            let parts: Vec<(u64, String)> = hits.into_iter().chain(refusals).collect();
            let texts: Vec<String> =
                parts.iter().map(|(count, meaning)| format!("{count} {meaning}")).collect();
            FaultEffect {
                id: id.clone(),
                took_effect: parts.iter().all(|(count, _)| *count > 0),
                proof: texts.join(", ") + &hint.unwrap_or_default(),
            }
        };
        self.watched.iter().map(effect).collect()
    }
}
