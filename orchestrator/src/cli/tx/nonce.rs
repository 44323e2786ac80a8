//! The nonce of a transaction whose sender gave none.

use amp::app::Json;
use futures_util::future::join_all;

use super::Session;
use crate::{
    engines::{client::OVERVIEW_TIME, queries},
    failure::Failure,
    spec::nonces::NonceSource,
};

/// The highest that any validator gives, since some may lag.
pub(super) async fn of_account(session: &Session, name: &str) -> Result<u64, Failure> {
    let nodes = session.cluster.nodes.iter();
    let validators = nodes.filter(|node| node.name.is_validator() && session.is_running(node));
    let patience = OVERVIEW_TIME.min(session.time_left() / 2);
    let answers = join_all(validators.map(async |node| -> Option<Option<Json>> {
        let asking = queries::account(&session.client, node, name);
        tokio::time::timeout(patience, asking).await.ok()?.ok()
    }));
    let nonces = answers.await.into_iter().flatten().map(|it| NonceSource::nonce_in(it.as_ref()));
    nonces.max().ok_or_else(|| {
        Failure::no_verdict(
            "nothing was sent: no validator gave the sender's nonce\n  give `nonce`",
        )
    })
}
