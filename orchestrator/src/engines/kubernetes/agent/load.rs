//! The load, as the agent of its pod makes it. It has a thread of its own, since signing may take
//! all of one, and an agent that is slow to answer counts as cut off.

use std::time::Duration;

use amp::types::Genesis;
use tokio::sync::{mpsc, oneshot};

use crate::{
    engines::{
        client::Client,
        kubernetes::wire::Answer,
        live::{LoadSender, Urls},
        running_clock,
    },
    failure::Failure,
    spec::{Apps, app_of, load::Target},
};

/// The load stops if it gets no order for so long, so that a run which has lost its orchestrator does
/// not fill the machines' disks.
const ORDER_TIME: Duration = Duration::from_secs(10);

type Order = Box<dyn FnOnce(&LoadSender) + Send>;

/// The thread ends when this is dropped.
pub struct Load(mpsc::Sender<Order>);

impl Load {
    pub fn start(apps: &Apps, genesis: Genesis, block_time: Duration) -> Result<Self, Failure> {
        // `POST /tx` needs no token, so this pod is given none.
        let (app, client) = (app_of(apps, &genesis)?, Client::new(String::new())?);
        let (sender, mut orders) = mpsc::channel::<Order>(1);
        let obey = async move || {
            let load = LoadSender::start(app, &genesis, block_time, client);
            loop {
                match running_clock::timeout(ORDER_TIME, orders.recv()).await {
                    Some(Some(order)) => order(&load),
                    Some(None) => return,
                    None => load.aim(Target::IDLE, Urls::new()),
                }
            }
        };
        let thread = std::thread::Builder::new().name("load".into());
        let thread = thread.spawn(move || actix_web::rt::System::new().block_on(obey()));
        thread.map(|_| Self(sender)).map_err(Failure::no_verdict)
    }

    /// Orders are carried out in the order in which they are given.
    pub async fn order<T: Send + 'static>(
        &self,
        order: impl FnOnce(&LoadSender) -> T + Send + 'static,
    ) -> Answer<T> {
        let (sender, outcome) = oneshot::channel();
        let _ = self.0.send(Box::new(move |load| drop(sender.send(order(load))))).await;
        outcome.await.map_err(|_| "the application's workload has panicked".into())
    }
}
