//! Owns the connections: accepts, dials and redials, and holds back frames that a fault delays or
//! that have far to come.

use std::{
    collections::{BTreeMap, HashMap},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use actix::prelude::*;
use amp::{codec, crypto::PublicKey, effect::Time, types::NodeName};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, oneshot},
};

use super::clock::{Clock, Timer};
use crate::{
    home::{Config, Peer},
    identity::Identity,
    limits,
    net::{
        frame::{self, Frame},
        handshake::{HandshakeError, Link, handshake},
        lanes::Lanes,
        latency::{DelayLine, Latency},
    },
    node::Event,
};

pub struct Network {
    driver: Recipient<Event>,
    clock: Clock,
    connections: HashMap<NodeName, Connection>,
    latencies: BTreeMap<NodeName, Latency>,
    /// Frames by the time at which they may go, and then in the order in which they came.
    delayed: BTreeMap<(Time, u64), (NodeName, Frame)>,
    delayed_bytes: usize,
    serial: u64,
    timer: Timer,
    totals: Totals,
}

struct Connection {
    key: PublicKey,
    lanes: Rc<Lanes>,
    task: SpawnHandle,
}

/// What went wrong on the wire, since the process started.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    /// Frames for which a lane had no room.
    pub dropped_frames: u64,
    pub malformed_frames: u64,
    pub failed_handshakes: u64,
}

impl Message for Event {
    type Result = ();
}

impl Actor for Network {
    type Context = Context<Self>;
}

impl Network {
    pub fn launch(
        context: Context<Self>,
        identity: &Identity,
        listener: TcpListener,
        config: &Config,
        driver: Recipient<Event>,
        clock: Clock,
    ) {
        let network = context.run(Self {
            driver,
            clock,
            connections: HashMap::new(),
            latencies: config.latencies.clone(),
            delayed: BTreeMap::new(),
            delayed_bytes: 0,
            serial: 0,
            timer: Timer::default(),
            totals: Totals::default(),
        });
        actix::spawn(accept(listener, identity.clone(), network.clone()));
        for peer in &config.dial {
            actix::spawn(keep_dialling(*peer, identity.clone(), network.clone()));
        }
    }

    fn push(&mut self, to: NodeName, frame: Frame) {
        if self.connections.get(&to).is_some_and(|connection| !connection.lanes.push(frame)) {
            self.totals.dropped_frames += 1;
        }
    }

    fn release(&mut self, context: &mut Context<Self>) {
        let now = self.clock.now();
        while let Some(due) = self.delayed.first_entry().filter(|entry| entry.key().0 <= now) {
            let (to, frame) = due.remove();
            self.delayed_bytes -= frame.bytes.len();
            self.push(to, frame);
        }
        if let Some(((next, _), _)) = self.delayed.first_key_value() {
            self.timer.set(*next, &self.clock, context, |this, context| {
                this.timer.clear();
                this.release(context);
            });
        }
    }
}

async fn accept(listener: TcpListener, identity: Identity, network: Addr<Network>) {
    let room = Arc::new(Semaphore::new(limits::HANDSHAKES));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely. Some will come free.
            tokio::time::sleep(limits::REDIAL_TIME).await;
            continue;
        };
        let (identity, network) = (identity.clone(), network.clone());
        actix::spawn(async move {
            network.do_send(HandshakeDone(handshake(stream, &identity).await, None));
            drop(permit);
        });
    }
}

async fn keep_dialling(peer: Peer, identity: Identity, network: Addr<Network>) {
    let mut wait = Duration::ZERO;
    loop {
        tokio::time::sleep(wait).await;
        wait = (wait * 3 / 2).clamp(Duration::from_millis(5), limits::REDIAL_TIME);
        let connecting =
            tokio::time::timeout(limits::HANDSHAKE_TIME, TcpStream::connect(peer.address));
        let Ok(Ok(stream)) = connecting.await else { continue };
        let link = handshake(stream, &identity).await.and_then(|link| {
            if link.peer == peer.name { Ok(link) } else { Err(HandshakeError::Impostor(peer.name)) }
        });
        let (alive, ended) = oneshot::channel::<()>();
        let began = std::time::Instant::now();
        network.do_send(HandshakeDone(link, Some(alive)));
        let _ = ended.await;
        if began.elapsed() > limits::REDIAL_TIME {
            wait = Duration::ZERO;
        }
    }
}

/// The outcome of a handshake, and something to drop when the connection ends.
struct HandshakeDone(Result<Link, HandshakeError>, Option<oneshot::Sender<()>>);

impl Message for HandshakeDone {
    type Result = ();
}

impl Handler<HandshakeDone> for Network {
    type Result = ();

    fn handle(&mut self, HandshakeDone(link, alive): HandshakeDone, context: &mut Context<Self>) {
        // A guest's name is its own for as long as it stays connected.
        let link = link.and_then(|link| match self.connections.get(&link.peer) {
            Some(other) if other.key != link.key => Err(HandshakeError::Stranger(link.peer)),
            _ => Ok(link),
        });
        let Link { peer, key, reader, writer } = match link {
            Ok(link) => link,
            Err(cause) => {
                self.totals.failed_handshakes += 1;
                let is_routine = matches!(cause, HandshakeError::Closed | HandshakeError::Io(_));
                if self.totals.failed_handshakes.is_power_of_two() && !is_routine {
                    tracing::warn!(%cause, count = self.totals.failed_handshakes, "handshake failed");
                }
                return;
            }
        };
        let (lanes, driver) = (Rc::new(Lanes::default()), self.driver.clone());
        let writing = lanes.clone();
        let latency = self.latencies.get(&peer.original()).copied().unwrap_or_default();
        let mut reader = DelayLine::new(reader, latency);
        // A socket that fails a write ends its reads too, but only after what is on its way here.
        let writing = async move {
            let _ = writing.drain_into(writer).await;
            std::future::pending().await
        };
        // Ends with the reason, if the peer sent something that is no message.
        let reading = async move {
            loop {
                let bytes = match reader.next().await? {
                    Ok(bytes) => bytes,
                    Err(cause) => {
                        return (cause.kind() == std::io::ErrorKind::InvalidData)
                            .then(|| cause.to_string());
                    }
                };
                match codec::decode(&bytes) {
                    Ok(message) => {
                        let event =
                            Event::Received(peer, message, frame::LENGTH_BYTES + bytes.len());
                        driver.send(event).await.ok()?;
                    }
                    Err(cause) => return Some(cause.to_string()),
                }
            }
        };
        let both = actix::spawn(async move {
            let _alive = alive;
            tokio::select! {
                biased;
                () = writing => None,
                malformed = reading => malformed,
            }
        });
        let abort = AbortOnDrop(both.abort_handle());
        let task = context.spawn(both.into_actor(self).map(move |outcome, this, _| {
            drop(abort);
            if let Ok(Some(cause)) = outcome {
                this.totals.malformed_frames += 1;
                if this.totals.malformed_frames.is_power_of_two() {
                    tracing::warn!(%peer, cause, "closed a connection on a malformed frame");
                }
            }
            tracing::debug!(%peer, "disconnected");
            this.connections.remove(&peer);
            this.driver.do_send(Event::Disconnected(peer));
        }));
        // A peer that has restarted may be back before its old connection is seen to be dead.
        if let Some(old) = self.connections.insert(peer, Connection { key, lanes, task }) {
            context.cancel_future(old.task);
        }
        tracing::debug!(%peer, "connected");
        self.driver.do_send(Event::Connected(peer));
    }
}

struct AbortOnDrop(tokio::task::AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Frames, each with its receiver and the time before which it must not go.
#[derive(Default)]
pub struct Transmit(pub Vec<(NodeName, Frame, Time)>);

impl Message for Transmit {
    type Result = ();
}

impl Handler<Transmit> for Network {
    type Result = ();

    fn handle(&mut self, Transmit(frames): Transmit, context: &mut Context<Self>) {
        let now = self.clock.now();
        for (to, frame, at) in frames {
            if at <= now && self.delayed.is_empty() {
                self.push(to, frame);
            } else if at <= now || self.delayed_bytes < limits::DELAYED_BYTES {
                self.serial += 1;
                self.delayed_bytes += frame.bytes.len();
                self.delayed.insert((at, self.serial), (to, frame));
            } else {
                self.totals.dropped_frames += 1;
            }
        }
        self.release(context);
    }
}

/// Closes the connection to a peer, with all that waits in it. Whichever end dialled it dials again.
pub struct Close(pub NodeName);

impl Message for Close {
    type Result = ();
}

impl Handler<Close> for Network {
    type Result = ();

    fn handle(&mut self, Close(peer): Close, context: &mut Context<Self>) {
        if let Some(connection) = self.connections.remove(&peer) {
            context.cancel_future(connection.task);
            tracing::debug!(%peer, "closed the connection");
            self.driver.do_send(Event::Disconnected(peer));
        }
    }
}

pub struct GetTotals;

impl Message for GetTotals {
    type Result = Totals;
}

impl Handler<GetTotals> for Network {
    type Result = MessageResult<GetTotals>;

    fn handle(&mut self, _: GetTotals, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.totals)
    }
}
