//! Finds free ports, and holds them so that nothing takes one before, or between, its node's
//! incarnations. [`amp_nodes::net::port`] says how a node gets to listen on a port that is held.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, SocketAddr},
    ops::Range,
    thread::JoinHandle,
};

use amp_nodes::net::{
    exposure::Exposure,
    port::{HeldPort, PortGate},
};
use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::mpsc;

use crate::failure::Failure;

/// Below the ports that Linux and macOS give to outgoing connections, so that none of those can
/// land on the port of a cluster that is stopped.
const RANGE: Range<u16> = 10_000..32_000;

pub struct Ports {
    exposure: Exposure,
    /// The ports that were taken before the token was known.
    unlent: Vec<HeldPort>,
    lender: Option<Lender>,
    gates: BTreeMap<SocketAddr, PortGate>,
}

impl Ports {
    pub fn new(exposure: &Exposure) -> Self {
        Self {
            exposure: exposure.clone(),
            unlent: Vec::new(),
            lender: None,
            gates: BTreeMap::new(),
        }
    }

    /// Lets the servers that have `token` listen on these ports, and on those that are held later.
    pub fn lend_to(&mut self, token: &str) -> Result<(), Failure> {
        self.lender = Some(Lender::start(token).map_err(cannot_hold)?);
        self.keep(Vec::new())
    }

    /// Holds an address that was asked for.
    pub fn reserve(&mut self, address: SocketAddr) -> Result<(), Failure> {
        for address in self.exposure.addresses(address) {
            let port = HeldPort::reclaim(address).map_err(|cause| self.refusal(address, &cause))?;
            self.keep(vec![port])?;
        }
        Ok(())
    }

    /// Holds `count` free ports in a row, and returns the first.
    pub fn find(&mut self, host: IpAddr, count: u16) -> Result<u16, Failure> {
        for _ in 0..200 {
            let choices = u32::from(RANGE.end - RANGE.start - count);
            let first =
                RANGE.start + (getrandom::u32().map_err(Failure::no_verdict)? % choices) as u16;
            let ports = (first..first + count)
                .flat_map(|port| self.exposure.addresses(SocketAddr::new(host, port)))
                .map(|address| HeldPort::unused(address).map_err(|cause| (address, cause)));
            match ports.collect() {
                Ok(ports) => return self.keep(ports).map(|()| first),
                Err((_, cause)) if cause.kind() == io::ErrorKind::AddrInUse => {}
                Err((address, cause)) => return Err(self.refusal(address, &cause)),
            }
        }
        Err(Failure::no_verdict(format!("found no {count} free ports in a row on {host}")))
    }

    /// Lets a node that may not know how to borrow listen on `address`.
    pub fn share(&self, address: SocketAddr) -> Result<(), Failure> {
        let addresses = self.exposure.addresses(address);
        let mut gates = addresses.iter().filter_map(|address| self.gates.get(address));
        gates.try_for_each(PortGate::open).map_err(cannot_hold)
    }

    fn keep(&mut self, ports: Vec<HeldPort>) -> Result<(), Failure> {
        self.gates.extend(ports.iter().map(HeldPort::gate));
        self.unlent.extend(ports);
        let Some(lender) = &self.lender else { return Ok(()) };
        self.unlent.drain(..).try_for_each(|port| lender.lend(port)).map_err(cannot_hold)
    }

    fn refusal(&self, address: SocketAddr, cause: &io::Error) -> Failure {
        let (ip, port) = (address.ip(), address.port());
        let key = if self.exposure.listen == Some(ip) { "listen" } else { "host" };
        Failure::no_verdict(match cause.kind() {
            io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied => format!(
                "cannot use port {port} on {ip}: {cause}\n  \
                 free it, or move the testnet with --port (0 for any ports that are free)"
            ),
            _ => format!(
                "cannot bind a port on {ip}: {cause}\n  `{key}` must be an address of this machine"
            ),
        })
    }
}

fn cannot_hold(cause: io::Error) -> Failure {
    Failure::no_verdict(format!("cannot hold the testnet's ports: {cause}"))
}

/// Lends the ports from a thread of its own, since the main thread borrows one too.
struct Lender {
    token: String,
    /// Carries one future for each port. `None` ends the thread.
    loans: mpsc::UnboundedSender<Option<BoxFuture<'static, io::Result<()>>>>,
    thread: Option<JoinHandle<()>>,
}

impl Lender {
    fn start(token: &str) -> io::Result<Self> {
        let (loans, mut queue) = mpsc::unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("ports".into()).spawn(move || {
            while let Some(Some(loans)) = runtime.block_on(queue.recv()) {
                runtime.spawn(loans);
            }
        })?;
        Ok(Self { token: token.into(), loans, thread: Some(thread) })
    }

    fn lend(&self, port: HeldPort) -> io::Result<()> {
        let loans = port.lend(&self.token)?.boxed();
        self.loans.send(Some(loans)).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Lender {
    /// Returns once the ports are free, so that the next testnet may have them at once.
    fn drop(&mut self) {
        let _ = self.loans.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
