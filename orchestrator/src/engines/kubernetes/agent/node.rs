//! The node of a pod, as its agent runs it.

use std::{
    cell::{Cell, RefCell},
    io,
    net::SocketAddr,
    time::Duration,
};

use amp_nodes::home::Home;
use nix::sys::signal::Signal;
use tokio::{
    net::TcpStream,
    sync::{mpsc, oneshot},
};

use crate::{
    engines::{
        kubernetes::{
            layout::{self, HOME},
            wire::{self, Answer, NodeStart, mux::Channel},
        },
        live::{Child, Program, rehearsal, wipe_home},
    },
    spec::release::Release,
};

/// A signal, and something to drop once it has been sent.
type Order = (Signal, oneshot::Sender<()>);

#[derive(Default)]
pub struct Node {
    orders: RefCell<Option<mpsc::Sender<Order>>>,
    http: Cell<Option<SocketAddr>>,
}

fn home() -> Home {
    Home(HOME.into())
}

fn program(release: &Release) -> Answer<Program> {
    match release.is_this() {
        true => Program::current().cloned().map_err(|cause| cause.to_string()),
        false => Program::at(layout::binary_of(release).as_ref()),
    }
}

pub async fn rehearse(start: NodeStart) -> Answer<()> {
    rehearsal::rehearse(&program(&start.release)?, start.settings).await
}

pub fn wipe() -> Answer<()> {
    home().genesis().and_then(|it| wipe_home(&home(), it.format)).map_err(|it| it.to_string())
}

fn spawn(NodeStart { settings, release, log_format }: &NodeStart) -> Answer<Child> {
    settings.write(&home()).map_err(|cause| cause.to_string())?;
    Child::spawn(&program(release)?, &home(), log_format).map_err(|cause| cause.to_string())
}

impl Node {
    /// Starts the node, answers, and then says how it has ended.
    pub async fn run(&self, start: &NodeStart, channel: &mut Channel) -> io::Result<()> {
        // An earlier start may have been cancelled before the orchestrator heard of its success.
        self.halt().await;
        let mut child = match spawn(start) {
            Ok(child) => child,
            Err(cause) => return wire::send(channel, &Answer::<()>::Err(cause)).await,
        };
        let (sender, mut orders) = mpsc::channel::<Order>(1);
        self.orders.replace(Some(sender));
        self.http.set(Some(start.settings.config.http));
        wire::send(channel, &Answer::Ok(())).await?;
        loop {
            tokio::select! {
                Some((signal, _sent)) = orders.recv() => child.signal(signal),
                exit = child.exit() => return wire::send(channel, &exit).await,
            }
        }
    }

    pub async fn signal(&self, signal: Signal) {
        let (orders, (sent, is_sent)) = (self.orders.borrow().clone(), oneshot::channel());
        if let Some(orders) = orders {
            let _ = orders.send((signal, sent)).await;
            let _ = is_sent.await;
        }
    }

    /// Also waits for a node of an earlier session, which has been killed already.
    pub async fn halt(&self) {
        self.signal(Signal::SIGKILL).await;
        while home().is_running() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// If the node does not listen, the client sees its connection close.
    pub async fn connect(&self, client: &mut Channel) -> io::Result<()> {
        let server =
            TcpStream::connect(self.http.get().ok_or(io::ErrorKind::NotConnected)?).await?;
        server.set_nodelay(true)?;
        // Only so many channels may be unanswered at once, and a paused node says nothing.
        wire::send(client, &Answer::Ok(())).await?;
        wire::splice(client, server).await;
        Ok(())
    }
}
