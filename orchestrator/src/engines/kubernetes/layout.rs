//! Where things are inside a pod. The orchestrator and the agent must agree on these.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use amp::types::{Format, NodeName};
use amp_nodes::home::Config;

use crate::spec::release::Release;

/// Where an image has its binary.
pub const BINARY: &str = "/usr/local/bin/amp-testnet";
pub const CONTAINER: &str = "agent";
/// The pod's one volume, and all that it may write to.
pub const VOLUME: &str = "/amp";
pub const HOME: &str = "/amp/home";
pub const SOCKET: &str = "/amp/agent.sock";
pub const HTTP_PORT: u16 = 7000;
pub const GOSSIP_PORT: u16 = 7001;

/// Where another release's binary is copied to.
pub fn binary_of(release: &Release) -> String {
    format!("{VOLUME}/release-{release}")
}

/// Gives a node, its peers and its proposers the addresses of their pods.
pub fn move_to_pods<E>(
    config: &mut Config,
    (format, release): (Format, &Release),
    ip_of: impl Fn(NodeName) -> Result<IpAddr, E>,
) -> Result<(), E> {
    let own = ip_of(config.name)?;
    // A server on loopback checks the `Host` of the requests that are passed on to it from the
    // user's machine. The first release has no `listen`, and can bind only one address.
    let has_listen = release.is_this() || format != Format::ONE;
    let main = if has_listen { Ipv4Addr::LOCALHOST.into() } else { own };
    (config.http, config.exposure.listen) =
        (SocketAddr::new(main, HTTP_PORT), has_listen.then_some(own));
    config.p2p = SocketAddr::new(own, GOSSIP_PORT);
    for peer in &mut config.dial {
        peer.address = SocketAddr::new(ip_of(peer.name)?, GOSSIP_PORT);
    }
    for (address, index) in config.proposers.iter_mut().zip(0..) {
        *address = SocketAddr::new(ip_of(NodeName::proposer(index))?, HTTP_PORT);
    }
    Ok(())
}
