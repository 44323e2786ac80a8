//! A node's disk gives out at each write, sync and removal in turn, and then the power goes.

use std::time::Duration;

use amp::types::NodeName;
use amp_nodes::store::{Disk, DiskFault};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use super::Simulator;
use crate::{
    audit,
    failure::Verdict,
    rundir::journal::Event,
    scripts::{
        controller::Controller,
        engine::NodeCommand,
        model::{ClusterModel, NodeState},
        steps,
    },
    spec::{Apps, input::Document, load::Load, testnet::Testnet},
};

struct Run {
    controller: Controller,
    victim: NodeName,
    disk: Disk,
}

impl Run {
    async fn new(victim: NodeName) -> Self {
        let settings = json!({"proposers": 1, "app": "bytes", "retain": 2, "snapshot_interval": 2});
        let apps: Apps = amp::app::bundled();
        let testnet = Testnet::read(&Document::from_json(settings).root(), None, &apps).unwrap();
        let mut simulator = Simulator::new(&testnet, &apps, None).unwrap();
        let disk = simulator.world.recording.disk(victim);
        let model = ClusterModel::new(testnet, Load::at(20));
        let mut controller = Controller::new(Box::new(simulator), model, |_| {});
        controller.begin().await.unwrap();
        Self { controller, victim, disk }
    }

    async fn step(&mut self, step: Value) {
        let regions = &self.controller.model.testnet.geography.regions;
        let step = steps::read(&Document::from_json(step).root(), regions).unwrap();
        self.controller.perform(&step).await.unwrap();
    }

    async fn crash_after(&mut self, operations: u64) {
        let (controller, node) = (&mut self.controller, self.victim);
        controller.record(Event::PowerLoss { node }).unwrap();
        controller.model.nodes.insert(node, NodeState::Down);
        controller.command(&[node], NodeCommand::Disk(DiskFault::Failing)).await.unwrap();
        self.disk.fail_after(operations);
        let has_ended = |it: &Controller| it.expected_exit(node).is_some();
        assert!(controller.wait_until(Duration::from_secs(60), has_ended).await.unwrap());
        self.disk.lose_power(&mut ChaCha8Rng::seed_from_u64(operations)).unwrap();
        self.disk.set_fault(None);
        self.step(json!({"do": "restart", "node": node})).await;
    }

    /// Returns how often the victim counted `event`.
    async fn pass(mut self, event: &str) -> u64 {
        let settled = self.controller.settle().await;
        self.controller.end(settled).await.unwrap();
        let audit = audit::run(&self.controller.engine.collect_logs().await.unwrap());
        assert!(audit.verdict == Verdict::Pass && audit.read_from > audit.heights / 2, "{audit}");
        let count = |event: &str| self.controller.effects.events(self.victim, event);
        assert_eq!(count("passive"), 0);
        count(event)
    }
}

#[tokio::test]
async fn nothing_is_lost_at_any_point_of_snapshotting_or_pruning() {
    for (victim, most) in [(NodeName::validator(0), 110), (NodeName::proposer(0), 60)] {
        let mut run = Run::new(victim).await;
        for operations in 0..most {
            run.crash_after(operations).await;
        }
        // Only a snapshot that stayed whole spares a validator its peers'.
        assert_eq!(run.controller.effects.events(victim, "state_synced"), 0);
        assert!(run.pass("pruned").await > 0);
    }
}

#[tokio::test]
async fn nothing_is_lost_at_any_point_of_installing_a_snapshot() {
    let mut run = Run::new(NodeName::validator(0)).await;
    run.step(json!({"do": "wait", "heights": 10})).await;
    for operations in (0..64).step_by(2) {
        run.step(json!({"do": "wipe", "node": "v0"})).await;
        run.crash_after(operations).await;
        run.step(json!({"do": "expect-caught-up"})).await;
    }
    assert!(run.pass("state_synced").await >= 16);
}
