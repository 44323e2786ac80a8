//! Listens on a port, and holds a port while nothing listens on it.
//!
//! The orchestrator holds each port with a socket that is bound, does not listen, and shares with
//! nobody. So a client of a node that is down is refused, and no other server can bind the port,
//! whichever options it sets. The port's own node borrows it:
//!
//! 1. The node connects to a Unix socket whose name follows from the port and the testnet's token.
//! 2. The holder sets `SO_REUSEADDR`, and sends one byte.
//! 3. The node binds, listens and hangs up, and the holder clears `SO_REUSEADDR` again.
//!
//! The Unix socket is in Linux's abstract namespace, which has the same reach as the ports, and
//! leaves nothing behind. On other systems the holder shares for good, with `SO_REUSEPORT`.

use std::{
    io::{self, Read},
    net::{SocketAddr, TcpListener},
    os::unix::net as unix,
    sync::Arc,
};

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::limits;

/// Listens on `address`, which is either free or held by the testnet that has `token`.
pub fn listen(address: SocketAddr, token: &str) -> io::Result<TcpListener> {
    let _loan = borrow(address, token)?;
    let socket = bind(address, true)?;
    socket.listen(limits::ACCEPT_BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

/// The port is open to us until the stream is dropped. There is none if no holder is ours.
fn borrow(address: SocketAddr, token: &str) -> io::Result<Option<unix::UnixStream>> {
    let holder = holder_name(address, token).map(|name| unix::UnixStream::connect_addr(&name));
    let Some(Ok(mut holder)) = holder else { return Ok(None) };
    holder.set_read_timeout(Some(limits::PORT_LOAN_TIME))?;
    match holder.read_exact(&mut [0]) {
        Ok(()) => Ok(Some(holder)),
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
            Err(io::Error::other("the orchestrator holds this port, and does not answer"))
        }
        // The holder has ended, and has let go of the port.
        Err(_) => Ok(None),
    }
}

/// A port that nothing else can bind while this lives.
pub struct HeldPort {
    address: SocketAddr,
    socket: Arc<Socket>,
}

/// Opens a held port to a node of the first release, which does not borrow.
pub struct PortGate(Arc<Socket>);

impl PortGate {
    /// Any server that sets `SO_REUSEADDR` may then bind the port, until it is next borrowed.
    pub fn open(&self) -> io::Result<()> {
        set_shared(&self.0, true)
    }
}

impl HeldPort {
    /// Holds a port that nothing uses, not even a connection that has lately closed.
    pub fn unused(address: SocketAddr) -> io::Result<Self> {
        Ok(Self { address, socket: bind(address, false)?.into() })
    }

    /// Holds a port on which the closed connections of a stopped node may still linger.
    pub fn reclaim(address: SocketAddr) -> io::Result<Self> {
        // Linux stops checking for conflicts on a port that was first bound shared.
        Self::unused(address).or_else(|_| {
            let socket = bind(address, true)?;
            set_shared(&socket, false)?;
            Ok(Self { address, socket: socket.into() })
        })
    }

    pub fn gate(&self) -> (SocketAddr, PortGate) {
        (self.address, PortGate(self.socket.clone()))
    }

    /// From now on, a [`listen`] with `token` waits for the future, which holds the port and lends
    /// it for as long as it is polled.
    pub fn lend(self, token: &str) -> io::Result<impl Future<Output = io::Result<()>> + use<>> {
        let name = holder_name(self.address, token);
        let borrowers = name.map(|name| unix::UnixListener::bind_addr(&name)).transpose()?;
        match &borrowers {
            Some(borrowers) => borrowers.set_nonblocking(true)?,
            None => set_shared(&self.socket, true)?,
        }
        Ok(async move {
            let Some(borrowers) = borrowers else { return std::future::pending().await };
            let borrowers = tokio::net::UnixListener::from_std(borrowers)?;
            loop {
                let Ok((mut borrower, _)) = borrowers.accept().await else {
                    // Out of file descriptors, most likely. Some will come free.
                    tokio::time::sleep(limits::REDIAL_TIME).await;
                    continue;
                };
                set_shared(&self.socket, true)?;
                // The loan ends when the borrower hangs up, as it also does by dying.
                if borrower.write_u8(0).await.is_ok() {
                    let _ = borrower.read_u8().await;
                }
                set_shared(&self.socket, false)?;
            }
        })
    }
}

fn bind(address: SocketAddr, is_shared: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() && address.ip().is_unspecified() {
        socket.set_only_v6(false)?;
    }
    set_shared(&socket, is_shared)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn set_shared(socket: &Socket, is_shared: bool) -> io::Result<()> {
    // Linux lets a listener share an address with a socket that is only bound. BSD needs more.
    #[cfg(not(target_os = "linux"))]
    socket.set_reuse_port(is_shared)?;
    socket.set_reuse_address(is_shared)
}

/// Anyone can list these names, so they hold only a digest of the token.
#[cfg(target_os = "linux")]
fn holder_name(address: SocketAddr, token: &str) -> Option<unix::SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    let digest = amp::crypto::Hash::of("amp/port", &(token, address.to_string()));
    unix::SocketAddr::from_abstract_name(format!("amp-testnet/{digest}")).ok()
}

#[cfg(not(target_os = "linux"))]
fn holder_name(_: SocketAddr, _: &str) -> Option<unix::SocketAddr> {
    None
}
