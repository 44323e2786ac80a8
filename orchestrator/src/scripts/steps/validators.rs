//! The steps that change the validator set, and that wait for a change to end.

use std::{collections::BTreeMap, sync::Arc};

use amp::{epochs::ChangeError, limits, types::NodeName};
use async_trait::async_trait;

use super::{keys::variant, kind::StepKind, within::Within};
use crate::{
    console::list,
    failure::Failure,
    rundir::journal::EpochStage,
    scripts::{
        controller::{Action, Controller},
        model::{ClusterModel, NodeState, PlanError},
    },
    spec::{
        input::{Field, Problem},
        powers::PowerTable,
    },
};

pub const VALIDATORS: StepKind = StepKind {
    name: "validators",
    keys: &["powers", "f", "until", "rival", "within"],
    read: |table| {
        let (powers, f) = (powers(table, "powers")?, table.optional("f")?);
        if powers.is_none() && f.is_none() {
            return Err(table.problem("give `powers`, such as { v4 = 1, v0 = 0 }, or `f`, or both"));
        }
        Ok(Arc::new(ChangeSet {
            powers: powers.unwrap_or_default(),
            f,
            rival: self::powers(table, "rival")?,
            until: variant(table, "until", "stage")?.unwrap_or(Until::Handoff),
            within: Within::read(table)?,
        }))
    },
};
pub const EXPECT_HANDOFF: StepKind = StepKind {
    name: "expect-handoff",
    keys: &["within"],
    read: |table| Ok(Arc::new(ExpectHandoff(Within::read(table)?))),
};

/// How often a new validator is given the chain's height to reach. The chain moves on meanwhile.
const CATCH_UP_ROUNDS: usize = 3;

type Powers = BTreeMap<NodeName, u64>;

fn powers(table: &Field, key: &str) -> Result<Option<Powers>, Problem> {
    let read = |given: &Field| {
        let mut powers = Powers::new();
        for word in given.value.as_object().into_iter().flat_map(|all| all.keys()) {
            let fail = |cause: String| given.blame(word).problem(cause);
            let name: NodeName = word.parse().map_err(|cause| fail(format!("{cause}")))?;
            if !name.is_validator() || name.twin || usize::from(name.index) >= limits::VALIDATORS {
                let last = limits::VALIDATORS - 1;
                return Err(fail(format!(
                    "`{key}` names validators from v0 to v{last}, not {name}"
                )));
            }
            let power: u64 = given.required(word)?;
            if power > limits::POWER {
                return Err(given
                    .blame(word)
                    .expected(&format!("a power from 0 to {}", limits::POWER)));
            } else if powers.insert(name, power).is_some() {
                return Err(fail(format!("{name} is given twice")));
            }
        }
        if powers.is_empty() { Err(given.expected("at least one validator")) } else { Ok(powers) }
    };
    table.get(key).map(|field| field.as_table("{ v4 = 1, v0 = 0 }", read)).transpose()
}

/// Where the step ends. The change goes on by itself from there.
#[derive(Clone, Copy, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase")]
enum Until {
    /// The running validators have been given it.
    Sent,
    Adopted,
    /// The old set is on its last height.
    Boundary,
    Handoff,
}

impl Until {
    fn is_reached(self, controller: &Controller) -> bool {
        let sets = &controller.model.sets;
        let is_adopted = sets.goal.is_none();
        match self {
            Self::Sent => true,
            Self::Adopted => is_adopted,
            Self::Boundary => {
                is_adopted && controller.tip(|it| it.decided_height) + 2 >= sets.from_height
            }
            Self::Handoff => !sets.is_change_open(),
        }
    }

    /// If that is in vain, says how far the change has come.
    async fn wait(
        self,
        within: Within,
        controller: &mut Controller,
    ) -> Result<Result<String, String>, Failure> {
        let waiting = |it: &Controller| it.awaited_for_change(self.is_reached(it));
        let outcome = within.await_nodes(controller, waiting).await?;
        let state = describe(&controller.model);
        Ok(match outcome {
            Ok(()) => Ok(state),
            Err(time) => {
                Err(format!("the change did not get far enough {time}, and stays open: {state}"))
            }
        })
    }
}

fn describe(model: &ClusterModel) -> String {
    let sets = &model.sets;
    let (epoch, set, from) = (sets.latest_epoch(), sets.latest(), sets.from_height);
    match (&sets.goal, sets.stage) {
        (Some(goal), _) => format!("{goal} is not adopted yet"),
        (None, EpochStage::Adopted) => {
            format!("epoch {epoch} will begin at height {from}, with {set}")
        }
        (None, EpochStage::Voting) => {
            format!("epoch {epoch} began at height {from}, with {set}, and its handoff is not over")
        }
        (None, EpochStage::HandedOver) => {
            format!("epoch {epoch} began at height {from}, with {set}")
        }
    }
}

struct ChangeSet {
    powers: Powers,
    f: Option<u64>,
    rival: Option<Powers>,
    until: Until,
    within: Within,
}

impl ChangeSet {
    fn named(&self) -> impl Iterator<Item = NodeName> {
        self.powers.keys().chain(self.rival.iter().flat_map(Powers::keys)).copied()
    }

    /// Starts the validators that have never run. Unless the step is in a hurry, they catch up
    /// before they are given a vote, so that the chain need not wait for them.
    async fn start_new(&self, controller: &mut Controller) -> Result<(), Failure> {
        let is_new = |name: &NodeName| {
            controller.model.nodes[name] == NodeState::Running && !controller.is_alive(*name)
        };
        let mut new: Vec<NodeName> = self.named().filter(is_new).collect();
        new.sort();
        new.dedup();
        controller.start(&new).await?;
        for _ in (0..CATCH_UP_ROUNDS).filter(|_| self.until != Until::Sent) {
            let target = controller.height();
            let waiting = |it: &Controller| it.nodes_below(&new, target);
            if let Err(time) = self.within.await_nodes(controller, waiting).await? {
                let behind = list(waiting(controller).into_iter().map(|(name, _)| name));
                return Err(Failure::no_verdict(format!(
                    "{behind} did not catch up {time}, so the set was not changed"
                )));
            }
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Action for ChangeSet {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        let refuse = |cause: ChangeError, hint: &str| PlanError {
            key: "do",
            problem: Problem::new(cause).hint(hint),
        };
        if !model.testnet.format.has_epochs() {
            return Err(refuse(
                ChangeError::Fixed,
                "a new testnet without `format = 1` can change it",
            ));
        } else if model.sets.is_change_open() {
            let cause = ChangeError::Open(model.sets.due_epoch());
            return Err(refuse(cause, "wait for it with the step expect-handoff"));
        }
        let old = model.sets.latest();
        let blame = |cause: ChangeError| match (&cause, self.f) {
            (ChangeError::Set(_), Some(_)) => PlanError::new("f", cause),
            _ => PlanError::new("powers", cause),
        };
        let goal: PowerTable = old.changed(&self.powers, self.f).map_err(blame)?;
        let rival = self.rival.as_ref().map(|powers| old.changed(powers, None)).transpose();
        let rival = rival.map_err(|cause| PlanError::new("rival", cause))?;
        for (key, set) in [("powers", Some(&goal)), ("rival", rival.as_ref())] {
            let is_dealt = set.map_or(Ok(()), |set| model.testnet.check_key_shares(set));
            is_dealt.map_err(|cause| PlanError::new(key, cause))?;
        }
        if rival.as_ref() == Some(&goal) {
            return Err(PlanError::new("rival", "the rival is the same change"));
        }
        (model.sets.goal, model.sets.rival) = (Some(goal), rival);
        for name in self.named() {
            model.nodes.entry(name).or_insert(NodeState::Running);
        }
        Ok(())
    }

    fn assume_passed(&self, model: &mut ClusterModel) {
        if self.until == Until::Handoff {
            model.sets.assume_handoff(&model.faulty);
        }
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        let due = controller.model.sets.due_epoch();
        let offered = match self.start_new(controller).await {
            Ok(()) => controller.open_change().await,
            failure => failure,
        };
        if offered.is_err() {
            controller.withdraw_change()?;
        }
        offered?;
        let state = self.until.wait(self.within, controller).await?.map_err(Failure::NoVerdict)?;
        Ok(match controller.model.sets.due_epoch() > due {
            true => format!("the rival won epoch {due}; {state}"),
            false => state,
        })
    }
}

/// Waits for the open change to end. With none open, it passes at once.
struct ExpectHandoff(Within);

#[async_trait(?Send)]
impl Action for ExpectHandoff {
    fn plan(&self, model: &mut ClusterModel, _: &str) -> Result<(), PlanError> {
        if model.sets.due_epoch() == 0 {
            return Err(PlanError::new(
                "do",
                "no `validators` step has changed the set at this point",
            ));
        }
        Ok(())
    }

    fn assume_passed(&self, model: &mut ClusterModel) {
        model.sets.assume_handoff(&model.faulty);
    }

    async fn perform(&self, controller: &mut Controller) -> Result<String, Failure> {
        Until::Handoff.wait(self.0, controller).await?.map_err(Failure::Unmet)
    }
}
