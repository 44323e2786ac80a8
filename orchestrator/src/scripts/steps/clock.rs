//! The step that sets validators' wall clocks wrong.

use std::sync::Arc;

use amp::types::NodeName;
use amp_nodes::faults::ClockSkew;

use super::{
    keys::{required_nodes, validators},
    kind::StepKind,
};
use crate::{
    scripts::{
        controller::{Action, EffectCriteria},
        model::{ClusterModel, PlanError},
    },
    spec::input::SignedMillis,
};

pub const CLOCK: StepKind = StepKind {
    name: "clock",
    keys: &["node", "skew"],
    read: |table| {
        let (nodes, SignedMillis(skew_ms)) =
            (required_nodes(table, validators)?, table.required("skew")?);
        Ok(Arc::new(SetClock { nodes, skew_ms }))
    },
};

/// A skew of zero sets the clocks right again.
struct SetClock {
    nodes: Vec<NodeName>,
    skew_ms: i64,
}

impl Action for SetClock {
    fn plan(&self, model: &mut ClusterModel, id: &str) -> Result<(), PlanError> {
        for node in &self.nodes {
            model.state("node", *node)?;
            ClockSkew::check(*node, model.testnet.format)
                .map_err(|cause| PlanError::new("node", cause))?;
            model.clocks.remove(node);
        }
        if self.skew_ms != 0 {
            model.claim_id(id)?;
            let skew = ClockSkew { id: id.into(), skew_ms: self.skew_ms };
            model.clocks.extend(self.nodes.iter().map(|node| (*node, skew.clone())));
        }
        Ok(())
    }

    fn effect_criteria(&self) -> Option<EffectCriteria> {
        let hits = Some("votes sent with a wrong clock");
        (self.skew_ms != 0).then_some(EffectCriteria { hits, ..EffectCriteria::default() })
    }
}
