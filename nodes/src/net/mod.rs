//! TCP links between nodes: framing, the handshake, and one connection's two lanes.

pub mod frame;
pub mod handshake;
pub(crate) mod lanes;

use std::{io, net::SocketAddr};

use socket2::{Domain, Socket, Type};

/// A socket that may take over an address which the orchestrator holds in reserve.
pub fn reusable_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // Linux lets a listener share an address with a socket that is only bound. BSD needs more.
    #[cfg(not(target_os = "linux"))]
    socket.set_reuse_port(true)?;
    Ok(socket)
}

pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = reusable_socket(address)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}
