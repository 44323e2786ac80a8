//! Tells the user where the dashboard is, and whether others can reach it.

use std::io::IsTerminal;

use crate::{console, failure::Failure, rundir::RunDir};

/// The link carries the token only to a terminal, so that no log of ours or of a CI job holds it.
pub(super) fn announce(dir: &RunDir, url: &str) -> Result<(), Failure> {
    console::progress(if std::io::stderr().is_terminal() {
        format!("dashboard: {url}/#token={}", dir.token()?)
    } else {
        let token = dir.join(amp_nodes::home::TOKEN);
        format!("dashboard: {url}/ (its controls need the token in {})", token.display())
    });
    if let Some(address) = dir.testnet()?.exposure.listen.filter(|it| !it.is_loopback()) {
        console::progress(format!(
            "listening on {address}: whoever can reach it can read the chain and send transactions"
        ));
    }
    Ok(())
}
