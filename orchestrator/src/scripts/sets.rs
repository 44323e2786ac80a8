//! The validator sets that a cluster has had, has, and may be about to have.
//!
//! A set is *live* from when it is asked for until the handoff to the next one is over. The chain
//! depends on every live set, so a validator that turns Byzantine counts against each of them.

use std::collections::BTreeSet;

use amp::types::{EpochNumber, Height, NodeName};

use crate::{
    rundir::journal::{EpochEvent, EpochStage},
    spec::powers::PowerTable,
};

#[derive(Clone, Debug)]
pub struct ValidatorSets {
    /// Those of the adopted epochs, each in the place of its number.
    adopted: Vec<PowerTable>,
    /// For each that is no longer live, the nodes that had turned Byzantine while it was.
    ended: Vec<BTreeSet<NodeName>>,
    /// How far the latest has come, and its first height. A script does not know that beforehand.
    pub stage: EpochStage,
    pub from_height: Height,
    /// The set that a step has asked for, until it is adopted.
    pub goal: Option<PowerTable>,
    /// Another that the operator has signed for the same epoch, and that may win it.
    pub rival: Option<PowerTable>,
}

impl ValidatorSets {
    pub fn new(first: PowerTable) -> Self {
        let (adopted, ended, stage) = (vec![first], Vec::new(), EpochStage::HandedOver);
        Self { adopted, ended, stage, from_height: 1, goal: None, rival: None }
    }

    pub fn latest_epoch(&self) -> EpochNumber {
        self.adopted.len() as EpochNumber - 1
    }

    pub fn latest(&self) -> &PowerTable {
        &self.adopted[self.adopted.len() - 1]
    }

    /// The set that votes, and its epoch.
    pub fn voting(&self) -> (EpochNumber, &PowerTable) {
        let epoch = self.latest_epoch() - EpochNumber::from(self.stage == EpochStage::Adopted);
        (epoch, &self.adopted[epoch as usize])
    }

    /// Those of all the adopted epochs.
    pub fn all(&self) -> impl Iterator<Item = &PowerTable> {
        self.adopted.iter()
    }

    pub fn live(&self) -> impl Iterator<Item = &PowerTable> {
        self.adopted[self.ended.len()..].iter().chain(&self.rival).chain(&self.goal)
    }

    /// The sets that are no longer live, each with the nodes that turned Byzantine while it was.
    pub fn ended(&self) -> impl Iterator<Item = (&PowerTable, &BTreeSet<NodeName>)> {
        self.adopted.iter().zip(&self.ended)
    }

    pub fn is_change_open(&self) -> bool {
        self.live().count() > 1
    }

    /// The epoch by whose handoff all that was asked for will be done, if no rival wins.
    pub fn due_epoch(&self) -> EpochNumber {
        self.latest_epoch() + EpochNumber::from(self.goal.is_some())
    }

    /// Takes in what the chain was seen to do, while `faulty` had turned Byzantine.
    pub fn observe(&mut self, event: &EpochEvent, faulty: &BTreeSet<NodeName>) {
        match event.stage {
            EpochStage::Adopted if event.epoch == self.latest_epoch() + 1 => {
                self.adopted.push(event.set.clone());
                self.goal.take_if(|goal| *goal == event.set);
                (self.rival, self.from_height) = (None, event.height);
            }
            // Only a journal that was edited is out of order.
            _ if event.epoch != self.latest_epoch() || event.stage <= self.stage => return,
            EpochStage::HandedOver => self.ended.resize(self.adopted.len() - 1, faulty.clone()),
            EpochStage::Adopted | EpochStage::Voting => {}
        }
        self.stage = event.stage;
    }

    pub fn withdraw(&mut self) {
        (self.goal, self.rival) = (None, None);
    }

    /// Takes the open change to be over, and a rival to have had an epoch before it.
    pub fn assume_handoff(&mut self, faulty: &BTreeSet<NodeName>) {
        self.adopted.extend(self.rival.take().into_iter().chain(self.goal.take()));
        self.ended.resize(self.adopted.len() - 1, faulty.clone());
        self.stage = EpochStage::HandedOver;
    }
}
