//! Stands in, on this machine, for a node that runs in a pod: it holds the lock of the node's home,
//! and listens on the node's HTTP port. So every command, and any client, finds the node where
//! `cluster.json` says, and the token crosses no network but the API server's.

use std::{fs::File, rc::Rc};

use amp::types::NodeName;
use amp_nodes::{
    home::{self, FileError},
    limits,
    net::port,
};
use futures_util::FutureExt;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, oneshot},
    task::JoinSet,
};

use super::{
    pod::Pod,
    wire::{self, Request, mux::Channel},
};
use crate::{
    engines::live::{Deployment, cannot_start},
    failure::Failure,
    rundir,
    scripts::engine::Exit,
};

/// Those that are passed on to one node at once. More wait to be accepted.
pub const CONNECTIONS: usize = 512;

pub struct StandIn {
    exit: oneshot::Receiver<Exit>,
    tasks: JoinSet<()>,
    _lock: File,
}

impl StandIn {
    /// `start` has the agent start the node.
    pub async fn start(
        deployment: &Deployment,
        name: NodeName,
        pod: &Rc<Pod>,
        start: &Request,
    ) -> Result<Self, Failure> {
        let lock = deployment.claim.write(|dir| {
            let home = dir.home(name).0;
            let lock = home::lock(&home.join(home::LOCK))?;
            lock.ok_or_else(|| FileError::new(&home, "a node is running in this home already"))
        })?;
        let (mut tasks, room) = (JoinSet::new(), Rc::new(Semaphore::new(CONNECTIONS)));
        let own = rundir::address(&deployment.cluster.node(name)?.http)?;
        let listen =
            |address| port::listen(address, &deployment.token).and_then(TcpListener::from_std);
        let listeners = deployment.testnet.exposure.addresses(own).into_iter().map(listen);
        let listeners: Vec<TcpListener> =
            listeners.collect::<Result<_, _>>().map_err(|it| cannot_start(name, it))?;

        let mut channel = pod.open(start).await?;
        pod.hear::<()>(&mut channel).await?.map_err(|cause| cannot_start(name, cause))?;
        for listener in listeners {
            tasks.spawn_local(forward(listener, pod.clone(), room.clone()));
        }
        let (sender, exit) = oneshot::channel();
        tasks.spawn_local(await_exit(channel).map(|exit| drop(sender.send(exit))));
        Ok(Self { exit, tasks, _lock: lock })
    }

    /// Returns once the port is free. Merely dropped, it would stay taken for a moment.
    pub async fn close(mut self) {
        self.tasks.shutdown().await;
    }

    /// It is given once.
    pub fn exit(&mut self) -> Option<Exit> {
        self.exit.try_recv().ok()
    }
}

async fn await_exit(mut channel: Channel) -> Exit {
    let lost = |_| Exit { cause: "was lost with its pod".into(), was_killed: true };
    wire::receive(&mut channel).await.unwrap_or_else(lost)
}

async fn forward(listener: TcpListener, pod: Rc<Pod>, room: Rc<Semaphore>) {
    let clients = futures_util::stream::unfold((), async |()| {
        let seat = room.acquire().await.ok()?;
        loop {
            match listener.accept().await {
                Ok((client, _)) => return Some(((client, seat), ())),
                // Out of file descriptors, most likely. Some will come free.
                Err(_) => tokio::time::sleep(limits::REDIAL_TIME).await,
            }
        }
    });
    let serve = async |(client, _seat): (tokio::net::TcpStream, _)| {
        if client.set_nodelay(true).is_ok()
            && let Ok(mut node) = pod.open(&Request::Connect).await
            && pod.answer::<()>(&mut node).await.is_ok()
        {
            wire::splice(client, node).await;
        }
    };
    futures_util::StreamExt::for_each_concurrent(clients, None, serve).await;
}
