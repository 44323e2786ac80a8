//! Finds out whether another release can be a node, before the node is stopped for it.
//!
//! No release is asked what it can read, since the first could not say. It is started on a copy of
//! the node's settings, with no peers and no chain, and told to stop at once. One that does not know
//! the chain's format, its application, a setting or a fault in force says so in its own words.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use amp::types::Format;
use amp_nodes::{
    home::Home,
    store::{self, Disk},
};

use super::{child::Child, home_settings::HomeSettings, program::Program};
use crate::{engines::running_clock, failure::Failure, scripts::engine::Launch};

const REHEARSAL_TIME: Duration = Duration::from_secs(20);

/// Says what keeps `program` from running a node with these settings.
pub async fn rehearse(program: &Program, mut settings: HomeSettings) -> Result<(), String> {
    let scratch = tempfile::Builder::new().prefix("amp-rehearsal-").tempdir();
    let scratch = scratch.map_err(|cause| format!("cannot make a home to try it in: {cause}"))?;
    let home = Home(scratch.path().to_owned());
    let (config, any_port) = (&mut settings.config, SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
    (config.http, config.p2p) = (any_port, any_port);
    config.exposure.listen = config.exposure.listen.map(|_| any_port.ip());
    config.dial.clear();
    config.proposers.fill(any_port);
    settings.write(&home).map_err(|cause| cause.to_string())?;

    let mut child = Child::spawn(program, &home, "text").map_err(|cause| cause.to_string())?;
    child.abandon();
    let exit = running_clock::timeout(REHEARSAL_TIME, child.exit()).await;
    let exit = exit.ok_or_else(|| format!("it did not start and stop in {REHEARSAL_TIME:?}"))?;
    if !exit.was_killed {
        let directory = std::fs::canonicalize(&home.0).unwrap_or_default();
        return Err(format!("it {}", exit.cause.replace(&format!("{}/", directory.display()), "")));
    }
    let files = Disk::read_only(&home.0).list().unwrap_or_default();
    match files.iter().any(|file| store::is_store_file(file)) {
        true => Ok(()),
        false => Err("it ended without opening its logs, so it is no amp-testnet".into()),
    }
}

pub fn refusal(Launch { name, release, .. }: &Launch, format: Format, cause: &str) -> Failure {
    let hint = match format {
        Format::ONE => "",
        _ => {
            "\n  the first release needs a new chain with format = 1, as from --fresh --set format=1"
        }
    };
    let format = format.number();
    Failure::input(format!(
        "the release \"{release}\" cannot run {name} on this chain of format {format}: {cause}{hint}"
    ))
}
