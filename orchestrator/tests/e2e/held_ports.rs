//! A testnet's ports are its own for as long as it runs, whether or not their nodes do.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddr, TcpStream},
};

use socket2::{Domain, Socket, Type};

use crate::support::{Net, wait_until};

fn addresses(net: &Net, node: &str) -> [SocketAddr; 2] {
    let address = |key| net.node(node)[key].as_str().unwrap().replace("http://", "");
    ["http", "p2p"].map(|key| address(key).parse().unwrap())
}

fn serve(address: SocketAddr, reuses_address: bool, reuses_port: bool) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(reuses_address)?;
    socket.set_reuse_port(reuses_port)?;
    socket.bind(&address.into())?;
    socket.listen(1)
}

#[track_caller]
fn assert_held(net: &Net, node: &str) {
    for own in addresses(net, node) {
        for address in [own, SocketAddr::from((Ipv4Addr::UNSPECIFIED, own.port()))] {
            for options in [(false, false), (true, false), (false, true), (true, true)] {
                let outcome = serve(address, options.0, options.1).map_err(|cause| cause.kind());
                assert_eq!(outcome, Err(ErrorKind::AddrInUse), "{node}: {address} {options:?}");
            }
        }
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux holds a port against every option")]
fn no_other_server_can_take_the_ports_of_a_node_that_is_down() {
    let net = Net::up("--proposers 1 --load 0");
    for (fault, node) in [("crash", "v1"), ("stop", "p0")] {
        assert_held(&net, node);
        net.run(&format!("fault {fault} {node}")).exits(0);
        assert_held(&net, node);
        for address in addresses(&net, node) {
            let refusal = TcpStream::connect(address).unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused, "a held port does not listen");
        }
        net.run(&format!("fault restart {node}")).exits(0);
    }
    net.run("fault join p1").exits(0);
    net.run("fault crash p1").exits(0);
    assert_held(&net, "p1");
    net.passes();

    // Closed connections linger on these ports now, so they are held by another way.
    let before = addresses(&net, "v1");
    net.run("up --detach --load 0").exits(0);
    assert_eq!(addresses(&net, "v1"), before);
    net.run("fault crash v1").exits(0);
    assert_held(&net, "v1");
    let by_hand = net.spawn("v1", "node --home .amp-testnet/nodes/v1");
    wait_until("v1 answers", || net.get("v1", "/health")["ready"] == true);
    drop(by_hand);
    assert_held(&net, "v1");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux holds a port against every option")]
fn no_other_testnet_can_take_them_either() {
    let (net, other) = (Net::new(), Net::new());
    net.run("init --n 1 --proposers 1").exits(0);
    let port = addresses(&net, "v0")[0].port() - 1;
    other.run(&format!("init --n 1 --proposers 1 --port {port}")).exits(0);
    net.run("up --detach --load 0").exits(0);
    net.run("fault crash v0,p0").exits(0);

    other.run("node --home .amp-testnet/nodes/v0").exits(3).says("cannot listen on");
    // These are the ports of the two nodes that are down, on which nothing listens.
    let refusal = format!("cannot use port {}", port + 1);
    let line = format!("up --fresh --n 1 --proposers 0 --port {}", port + 1);
    other.run(&line).exits(3).says(&refusal);
    net.run("fault restart v0,p0").exits(0);
    net.passes();
}
