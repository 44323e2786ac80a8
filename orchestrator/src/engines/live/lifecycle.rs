//! Starting the nodes, giving them commands, and seeing them end.

use std::time::Duration;

use amp::types::{NodeName, Tuning};
use amp_nodes::{
    faults::Crash,
    home::{self, Config},
};
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::Value;

use super::LiveEngine;
use crate::{
    engines::client::{CallError, call_process},
    failure::Failure,
    rundir::journal::Event,
    scripts::engine::{Engine, Exit, Launch, NodeCommand},
    spec::load::Target,
};

/// How long a node gets to stop by itself before it is killed.
const STOP_TIME: Duration = Duration::from_secs(5);

impl LiveEngine {
    pub(super) async fn start_nodes(
        &mut self,
        nodes: &[Launch],
        tuning: &Tuning,
    ) -> Result<(), Failure> {
        self.check_can_start(nodes).await?;
        // A home is otherwise left as it is, with whatever its user has changed in it.
        self.is_retuned |= *tuning != self.deployment.testnet.tuning;
        for Launch { name, faults, .. } in nodes {
            self.deployment.claim.write(|dir| {
                let home = dir.home(*name);
                if home.faults()? != *faults {
                    home.write_faults(faults)?;
                }
                if self.is_retuned {
                    let config = Config { tuning: tuning.clone(), ..home.config()? };
                    home::write_json(&home.0.join(home::CONFIG), &config)?;
                }
                Ok(())
            })?;
        }
        let started = self.site.start(&self.deployment, nodes).await;
        for Launch { name, release, .. } in nodes {
            if self.site.runs(*name) {
                let (pid, pod) = (self.site.pid(*name), self.site.pod(*name));
                self.edit_entry(*name, |it| {
                    (it.pid, it.pod, it.release) = (pid, pod.clone(), release.clone())
                });
            }
        }
        started.and(self.deployment.write_cluster_file())
    }

    pub(super) async fn send_command(
        &mut self,
        name: NodeName,
        command: NodeCommand,
    ) -> Result<(), Failure> {
        self.poller.expect_answer(name);
        let signal = match (command, self.site.runs(name)) {
            (NodeCommand::Audited(audited), _) => {
                // A node that misses one prunes at the next.
                return self.post(name, "/control/audited", &audited).await.or(Ok(()));
            }
            (NodeCommand::Crash(crash), true) if crash == Crash::default() => Signal::SIGKILL,
            (NodeCommand::Crash(crash), _) => {
                return self.post(name, "/control/crash", &crash).await;
            }
            (NodeCommand::Disk(fault), _) => return self.post(name, "/control/disk", &fault).await,
            (NodeCommand::Stop, false) => return self.post(name, "/control/stop", &()).await,
            (NodeCommand::Resume, false) => return Ok(()),
            (NodeCommand::Pause, false) => {
                return Err(Failure::no_verdict(format!(
                    "{name} was started by hand, so it is not ours to pause"
                )));
            }
            (NodeCommand::Stop, true) => {
                self.site.signal(name, Signal::SIGCONT).await;
                Signal::SIGTERM
            }
            (NodeCommand::Pause, true) => Signal::SIGSTOP,
            (NodeCommand::Resume, true) => Signal::SIGCONT,
        };
        self.site.signal(name, signal).await;
        Ok(())
    }

    async fn post(
        &self,
        name: NodeName,
        path: &str,
        body: &impl serde::Serialize,
    ) -> Result<(), Failure> {
        let node = self.deployment.cluster.node(name)?;
        let request = self.client.authorized(Method::POST, &node.http, path, body);
        match call_process::<Value>(request, node.pid).await {
            // The node may end before it answers, as most of these commands tell it to. The
            // controller waits to see it end.
            Ok(_) | Err(CallError::Unanswered { .. }) => Ok(()),
            Err(refusal) => Err(Failure::no_verdict(format!("{name}: {refusal}"))),
        }
    }

    pub(super) async fn take_exits(&mut self) -> Result<Vec<(NodeName, Exit)>, Failure> {
        self.deployment.claim.check()?;
        let ended = self.site.exits().await?;
        self.exits.extend(ended);
        for name in
            self.adopted.extract_if(.., |name| !self.deployment.dir.home(*name).is_running())
        {
            self.exits.push((
                name,
                Exit { cause: "ended; it had been started by hand".into(), was_killed: true },
            ));
        }
        for node in self.exits.iter().map(|(name, _)| *name).collect::<Vec<NodeName>>() {
            self.set_pid(node, None);
            self.poller.forget(node);
            self.owed_faults.remove(&node);
            let transactions = self.site.take_acknowledged(node).await;
            if !transactions.is_empty() {
                self.record_event(Event::Acknowledged { node, transactions })?;
            }
        }
        let exits = std::mem::take(&mut self.exits);
        if exits.is_empty() {
            Ok(exits)
        } else {
            self.deployment.write_cluster_file().map(|()| exits)
        }
    }

    pub(super) async fn end_run(&mut self) -> Result<(), Failure> {
        self.set_load(Target { height: self.height, ..Target::IDLE });
        let names: Vec<NodeName> =
            self.deployment.cluster.nodes.iter().map(|node| node.name).collect();
        let stopped = self.stop_nodes(&names).await;
        let ended = self.site.end_nodes().await;
        let saved = ended.and(self.record_losses().map(drop));
        // The site keeps logs that could not be saved, unless there is no directory to save them in.
        let outcome = match saved {
            Err(failure) if self.deployment.claim.check().is_ok() => Err(failure.and(&format!(
                "the pods are kept, and {} tries again",
                self.deployment.dir.command("down")
            ))),
            saved => stopped.and(saved).and(self.site.vacate().await),
        };
        self.deployment.cluster.nodes.iter_mut().for_each(|it| (it.pid, it.pod) = (None, None));
        self.deployment.cluster.orchestrator.pid = None;
        self.deployment.write_cluster_file().and(outcome)
    }

    /// Asks every node to stop, and gives them some time to.
    async fn stop_nodes(&mut self, names: &[NodeName]) -> Result<(), Failure> {
        self.deployment.claim.check()?;
        let mut outcome: Result<(), Failure> = Ok(());
        for name in names {
            if self.is_alive(*name) {
                outcome = outcome.and(self.command(*name, NodeCommand::Stop).await);
            }
        }
        let end = self.now() + STOP_TIME;
        while names.iter().any(|name| self.is_alive(*name)) && self.now() < end {
            for (node, Exit { cause, was_killed }) in self.exits().await? {
                if !was_killed {
                    self.record_event(Event::Died { node, cause, was_killed })?;
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        outcome
    }
}
