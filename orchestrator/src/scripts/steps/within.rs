//! The key `within`.

use std::time::Duration;

use amp::types::NodeName;

use crate::{
    failure::Failure,
    scripts::{controller::Controller, liveness},
    spec::input::{Field, Problem},
};

/// How long a step may wait for its condition.
#[derive(Clone, Copy)]
pub struct Within(pub Option<Duration>);

impl Within {
    pub fn read(table: &Field) -> Result<Self, Problem> {
        table.optional("within").map(Self)
    }

    /// The default is generous: it only decides how long a failure takes.
    pub fn limit(self, controller: &Controller) -> Duration {
        self.0.unwrap_or_else(|| {
            let height =
                liveness::height_time(&controller.model, liveness::latency(&controller.model));
            Duration::from_secs((controller.response_timeout() + height).as_secs())
        })
    }

    pub fn describe(self, controller: &Controller) -> String {
        format!("within {}", humantime::format_duration(self.limit(controller)))
    }

    /// Makes `attempt` until it gives something, or the time is up. The last one begins after that,
    /// so a slow attempt cannot cause a miss.
    pub async fn retry<T>(
        self,
        controller: &mut Controller,
        mut attempt: impl AsyncFnMut(&mut Controller) -> Result<Option<T>, Failure>,
    ) -> Result<Option<T>, Failure> {
        let end = controller.engine.now() + self.limit(controller);
        loop {
            let left = end.saturating_sub(controller.engine.now());
            match attempt(controller).await? {
                None if !left.is_zero() => {}
                found => return Ok(found),
            }
            controller.wait_until(left.min(controller.poll_interval() * 3), |_| false).await?;
        }
    }

    /// Waits until `waiting` names no node: for so long, or else until the cluster is stuck.
    /// If that is in vain, says how long it had.
    pub async fn await_nodes(
        self,
        controller: &mut Controller,
        mut waiting: impl FnMut(&Controller) -> Vec<(NodeName, u64)>,
    ) -> Result<Result<(), String>, Failure> {
        let (is_there, time) = match self.0 {
            Some(limit) => (
                controller.wait_until(limit, |it| waiting(it).is_empty()).await?,
                self.describe(controller),
            ),
            None => (
                controller.wait_until_stuck(waiting).await?,
                "in all the time that the protocol may need".into(),
            ),
        };
        Ok(if is_there { Ok(()) } else { Err(time) })
    }
}
