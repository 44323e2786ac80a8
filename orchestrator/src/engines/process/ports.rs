//! Finds free ports, and holds them so that nothing takes one before, or between, its node's
//! incarnations.
//!
//! A port is held by a socket that is bound and does not listen. The node binds beside it.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use amp_nodes::net::reusable_socket;
use socket2::{Domain, Socket, Type};

use crate::failure::Failure;

/// Below the ports that Linux and macOS give to outgoing connections, so that none of those can
/// land on the port of a cluster that is stopped.
const RANGE: Range<u16> = 10_000..32_000;

#[derive(Default)]
pub struct Ports(Vec<Socket>);

impl Ports {
    /// Holds an address that was asked for.
    pub fn reserve(&mut self, address: SocketAddr) -> Result<(), Failure> {
        let socket = reusable_socket(address)
            .and_then(|socket| socket.bind(&address.into()).map(|()| socket));
        self.0.push(socket.map_err(|cause| {
            let hint = "free it, or move the testnet with --port (0 for any ports that are free)";
            Failure::no_verdict(format!(
                "cannot use port {} on {}: {cause}\n  {hint}",
                address.port(),
                address.ip()
            ))
        })?);
        Ok(())
    }

    /// Holds `count` free ports in a row, and returns the first.
    pub fn find(&mut self, host: IpAddr, count: u16) -> Result<u16, Failure> {
        for _ in 0..200 {
            let choices = u32::from(RANGE.end - RANGE.start - count);
            let first =
                RANGE.start + (getrandom::u32().map_err(Failure::no_verdict)? % choices) as u16;
            let sockets = (first..first + count).map(|port| claim(SocketAddr::new(host, port)));
            match sockets.collect::<io::Result<Vec<Socket>>>() {
                Ok(sockets) => {
                    self.0.extend(sockets);
                    return Ok(first);
                }
                Err(cause) if cause.kind() == io::ErrorKind::AddrInUse => {}
                Err(cause) => {
                    return Err(Failure::no_verdict(format!(
                        "cannot bind a port on {host}: {cause}"
                    )));
                }
            }
        }
        Err(Failure::no_verdict(format!("found no {count} free ports in a row on {host}")))
    }
}

/// Binds exclusively, which fails if another orchestrator holds the port, and only then shares it.
fn claim(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.bind(&address.into())?;
    socket.set_reuse_address(true)?;
    #[cfg(not(target_os = "linux"))]
    socket.set_reuse_port(true)?;
    Ok(socket)
}
