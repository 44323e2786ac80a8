//! Who may reach a testnet's servers, besides programs on its own `host`. By default nobody may.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

/// The testnet keys of the same names. Stored files leave out those that are off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Exposure {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<IpAddr>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_hosts: Vec<AllowedHost>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub allow_origins: Vec<AllowedOrigin>,
}

impl Exposure {
    pub fn is_off(&self) -> bool {
        *self == Self::default()
    }

    /// The address to bind so that the other nodes, and the commands, find a server at `address`.
    pub fn main_address(&self, address: SocketAddr) -> SocketAddr {
        // `::` takes both families, and `0.0.0.0` only its own.
        let covers = |ip: &IpAddr| ip.is_unspecified() && (ip.is_ipv6() || address.is_ipv4());
        self.listen.filter(covers).map_or(address, |ip| SocketAddr::new(ip, address.port()))
    }

    /// The main address, and `listen` too if that is another.
    pub fn addresses(&self, address: SocketAddr) -> Vec<SocketAddr> {
        let main = self.main_address(address);
        let other = self.listen.filter(|ip| *ip != main.ip());
        [main].into_iter().chain(other.map(|ip| SocketAddr::new(ip, address.port()))).collect()
    }

    /// Whether a server at `own` answers a request whose `Host` header is `header`.
    ///
    /// Anyone's DNS record can point a name at this machine, and so make a foreign page pass for
    /// one of ours. An IP address cannot be made to do that.
    pub fn allows_host(&self, own: IpAddr, header: &str) -> bool {
        if !own.is_loopback() && self.allow_hosts.is_empty() {
            return true;
        }
        let Ok(given) = header.parse::<Authority>() else { return false };
        let is_ours = match given.name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => ip.is_loopback() || ip == own || self.listen.is_some(),
            Err(_) => given.name == "localhost",
        };
        is_ours || self.allow_hosts.iter().any(|allowed| allowed.covers(&given))
    }

    /// Whether a page whose `Origin` header is `header` may call, though it is not one of ours.
    pub fn allows_origin(&self, header: &str) -> bool {
        self.allow_origins.iter().any(|it| it.0 == ANY || it.0.eq_ignore_ascii_case(header))
    }
}

const ANY: &str = "*";

/// A name or an IP address, and perhaps a port, in the form in which a browser sends them.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Authority {
    name: String,
    port: Option<u16>,
}

impl FromStr for Authority {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let ipv6 = |text: &str| {
            let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
            bare.parse::<Ipv6Addr>().ok().map(|ip| format!("[{ip}]"))
        };
        if text.contains(['/', '?', '#']) {
            return Err("leave out the path");
        }
        let (name, port) = match text.rsplit_once(':').filter(|_| ipv6(text).is_none()) {
            Some((name, port)) => {
                let port = port.parse().ok().filter(|port| *port != 0);
                (name, Some(port.ok_or("a port is a number from 1 to 65535")?))
            }
            None => (text, None),
        };
        if let Some(name) = ipv6(name) {
            return Ok(Self { name, port });
        }
        let name = name.strip_suffix('.').unwrap_or(name);
        let is_label = |label: &str| {
            !label.is_empty()
                && label.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it))
        };
        if name.contains(ANY) {
            Err("\"*\" stands only alone, and then allows all")
        } else if !name.is_ascii() {
            Err("write a name that is not ASCII in its xn-- form")
        } else if name.len() > 253 || !name.split('.').all(is_label) {
            Err(
                "a name has up to 253 letters, digits, dashes and underscores, in parts between dots",
            )
        } else {
            Ok(Self { name: name.to_ascii_lowercase(), port })
        }
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.port.iter().try_for_each(|port| write!(f, ":{port}"))
    }
}

/// A member of `allow_hosts`: a name on any port, a name on one port, or `*`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AllowedHost(Option<Authority>);

impl AllowedHost {
    fn covers(&self, given: &Authority) -> bool {
        self.0.as_ref().is_none_or(|it| {
            it.name == given.name && it.port.is_none_or(|port| port == given.port.unwrap_or(80))
        })
    }
}

impl TryFrom<String> for AllowedHost {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            ANY => Ok(Self(None)),
            text if text.contains("://") => Err("leave out the scheme, such as http://"),
            text => text.parse().map(Some).map(Self),
        }
    }
}

impl From<AllowedHost> for String {
    fn from(host: AllowedHost) -> Self {
        host.0.map_or_else(|| ANY.into(), |it| it.to_string())
    }
}

/// A member of `allow_origins`: an origin exactly as a browser sends it, or `*`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct AllowedOrigin(String);

impl TryFrom<String> for AllowedOrigin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase();
        if text == ANY {
            return Ok(Self(text));
        }
        if text == "null" || text.starts_with("file:") {
            return Err("any site can pass for a local file, so serve the page over HTTP");
        }
        let is_scheme = |text: &str| {
            text.starts_with(|it: char| it.is_ascii_alphabetic())
                && text.len() <= 32
                && text.chars().all(|it| it.is_ascii_alphanumeric() || "+-.".contains(it))
        };
        let parts = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme));
        let (scheme, rest) = parts.ok_or("begin it with http:// or https://")?;
        // An address bar shows a slash and hides the scheme's own port. An origin has neither.
        let mut authority: Authority = rest.strip_suffix('/').unwrap_or(rest).parse()?;
        authority.port.take_if(|port| matches!((scheme, *port), ("http", 80) | ("https", 443)));
        Ok(Self(format!("{scheme}://{authority}")))
    }
}

#[cfg(test)]
mod tests;
