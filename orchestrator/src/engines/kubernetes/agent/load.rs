//! The load, as the agent of its pod makes it.

use std::{rc::Rc, time::Duration};

use amp::types::Genesis;
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    engines::{
        client::Client,
        live::{LoadSender, Urls},
        running_clock,
    },
    failure::Failure,
    spec::{Apps, app_of, load::Target},
};

/// The load stops if it is not aimed for so long, so that a run which has lost its orchestrator does
/// not fill the machines' disks.
const AIM_TIME: Duration = Duration::from_secs(10);

pub struct Load {
    pub sender: Rc<LoadSender>,
    aimed: Rc<Notify>,
    _watchdog: JoinSet<()>,
}

impl Load {
    pub fn start(apps: &Apps, genesis: &Genesis, block_time: Duration) -> Result<Self, Failure> {
        // `POST /tx` needs no token, so this pod is given none.
        let (app, client) = (app_of(apps, genesis)?, Client::new(String::new())?);
        let sender = Rc::new(LoadSender::start(app, genesis, block_time, client));
        let (aimed, mut watchdog) = (Rc::new(Notify::new()), JoinSet::new());
        let (watched, news) = (sender.clone(), aimed.clone());
        watchdog.spawn_local(async move {
            loop {
                if running_clock::timeout(AIM_TIME, news.notified()).await.is_none() {
                    watched.aim(Target::IDLE, Urls::new());
                }
            }
        });
        Ok(Self { sender, aimed, _watchdog: watchdog })
    }

    pub fn aim(&self, target: Target, urls: Urls) {
        self.sender.aim(target, urls);
        self.aimed.notify_one();
    }
}
