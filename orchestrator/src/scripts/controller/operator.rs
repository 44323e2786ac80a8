//! The controller as the chain's operator: it signs the change that a step has asked for, offers it
//! until it is adopted, and journals each stage of each epoch as the validators report it.

use amp::{
    crypto::Signed,
    effect::Time,
    types::{Change, EpochNumber, Member, NodeName, ValidatorId, ValidatorSet},
};
use amp_nodes::node::ValidatorStatus;

use super::Controller;
use crate::{
    failure::Failure,
    rundir::journal::{EpochEvent, EpochStage, Event},
    scripts::model::NodeState,
    spec::powers::PowerTable,
};

impl Controller {
    /// Brings the model's sets into line with the correct validator that is furthest on.
    pub(super) async fn follow_epochs(&mut self) -> Result<(), Failure> {
        let correct = self.model.running_correct_validators().into_iter();
        let statuses = correct.filter_map(|name| Some((name, self.validator(name)?)));
        let furthest = statuses.max_by_key(|(_, status)| status.decided_height);
        let Some((name, status)) = furthest.map(|(name, status)| (name, status.clone())) else {
            return Ok(());
        };
        while let Some(event) = self.next_stage(name, &status).await {
            self.model.sets.observe(&event, &self.model.faulty);
            self.record(Event::Epoch(event))?;
        }
        if self.next_offer.is_some_and(|due| due <= self.engine.now()) {
            // The first offer has passed, so a failure now is the run directory's, and shows anyway.
            let _ = self.offer_change().await;
        }
        Ok(())
    }

    /// The stage after the last that the model knows of, if `validator` has seen it.
    async fn next_stage(
        &mut self,
        validator: NodeName,
        it: &ValidatorStatus,
    ) -> Option<EpochEvent> {
        let (latest, stage) = (self.model.sets.latest_epoch(), self.model.sets.stage);
        let is_over = it.latest_epoch > latest || it.latest_epoch == latest && !it.change_open;
        let (epoch, stage) = match stage {
            EpochStage::Adopted if it.epoch >= latest => (latest, EpochStage::Voting),
            EpochStage::Voting if is_over => (latest, EpochStage::HandedOver),
            EpochStage::HandedOver if it.latest_epoch > latest => (latest + 1, EpochStage::Adopted),
            _ => return None,
        };
        let view = self.engine.validators(validator, epoch).await?;
        let height = match stage {
            // The audit dates a validator's turning by the finalized height, so that must be there.
            EpochStage::HandedOver => view.handoff_height.filter(|it| *it <= self.height)?,
            EpochStage::Adopted | EpochStage::Voting => view.from_height,
        };
        Some(EpochEvent { epoch, stage, height, set: PowerTable::from(&view) })
    }

    /// Journals the change that a step has asked for, and offers it for the first time.
    pub async fn open_change(&mut self) -> Result<(), Failure> {
        if let Some(set) = self.model.sets.goal.clone() {
            self.record(Event::Opened { set, rival: self.model.sets.rival.clone() })?;
        }
        self.offer_change().await
    }

    /// Gives the change to every running validator, and will again at later polls: validators do
    /// not store it, and a rival may win its epoch. Fails if all of them find it invalid.
    ///
    /// A rival goes to every second validator in its place.
    async fn offer_change(&mut self) -> Result<(), Failure> {
        let sets = self.model.sets.clone();
        let again: Time = self.engine.now() + self.model.testnet.tuning.retry_timeout();
        self.next_offer = sets.goal.is_some().then_some(again);
        let mut changes: Vec<Signed<Change>> = Vec::new();
        for set in sets.goal.iter().chain(&sets.rival) {
            if sets.stage == EpochStage::HandedOver {
                changes.push(self.sign_change(sets.latest_epoch() + 1, set).await?);
            }
        }
        let mut validators = self.model.in_state(NodeState::Running);
        validators.retain(|name| self.validator(*name).is_some());
        let offers: Vec<(NodeName, &Signed<Change>)> =
            validators.into_iter().zip(changes.iter().cycle()).collect();
        let refusals = self.engine.open_change(&offers).await;
        match refusals.first().filter(|_| refusals.len() == offers.len()) {
            Some(cause) => Err(Failure::input(cause)),
            None => Ok(()),
        }
    }

    /// Takes back a change that no validator has taken.
    pub fn withdraw_change(&mut self) -> Result<(), Failure> {
        self.model.sets.withdraw();
        self.next_offer = None;
        self.record(Event::Withdrawn)
    }

    async fn sign_change(
        &mut self,
        epoch: EpochNumber,
        set: &PowerTable,
    ) -> Result<Signed<Change>, Failure> {
        let mut members: Vec<Member> = Vec::new();
        for (&name, &power) in &set.powers {
            let key = self.engine.public_key(name).await?;
            members.push(Member { id: ValidatorId(name.index), key, power });
        }
        let validators = ValidatorSet { faulty_power: set.f, members };
        self.engine.sign_as_operator(Change { epoch, validators, dealing: None })
    }

    /// For [`Controller::wait_until_stuck`], the set that the open change waits on, unless
    /// `is_done`. Each stage is progress, and so is each height that brings a set nearer to voting
    /// or to having finalized its first.
    pub fn awaited_for_change(&self, is_done: bool) -> Vec<(NodeName, u64)> {
        let sets = &self.model.sets;
        let stages = 3 * u64::from(sets.latest_epoch()) + sets.stage as u64;
        let members = sets.latest().members().into_iter().filter(|_| !is_done);
        let progress = |name: NodeName| self.progress_of(name).unwrap_or(0).min(sets.from_height);
        members.map(|name| (name, stages + progress(name))).collect()
    }
}
