//! What the controller reads from the application's accounts in order to number transactions: those
//! of the load, and those of `tx` steps.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use amp::{
    app::{Application, Hash, Json},
    effect::Time,
};

use super::Controller;
use crate::spec::nonces::NonceSource;

/// How often the account that the workload watches is read.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Accounts {
    watched_name: Option<String>,
    watched: Option<Arc<Json>>,
    next_watch: Time,
    /// The last transaction that a step sent from each account, and the nonce after it.
    last_sent: BTreeMap<String, (Hash, u64)>,
}

impl Accounts {
    pub(super) fn new(app: &dyn Application) -> Self {
        let watched_name = app.workload().and_then(|it| it.watched_account().map(String::from));
        Self { watched_name, watched: None, next_watch: Time::ZERO, last_sent: BTreeMap::new() }
    }

    pub(super) fn watched(&self) -> Option<Arc<Json>> {
        self.watched.clone()
    }
}

impl Controller {
    pub(super) async fn watch_load_account(&mut self) {
        if let Some(name) = &self.accounts.watched_name
            && self.model.load.rate > 0
            && self.accounts.next_watch <= self.engine.now()
            && let Some((validator, _)) = self.leader()
        {
            if let Ok(Some(account)) = self.engine.account(validator, name).await {
                self.accounts.watched = Some(Arc::new(account));
            }
            self.accounts.next_watch = self.engine.now() + WATCH_INTERVAL;
        }
    }

    /// `body` with the nonce that its sender is at, if it needs one. An earlier step's transaction
    /// that is still on its way counts as having run. `None` if no validator can say just now.
    pub async fn with_nonce(&mut self, body: &Json) -> Option<Json> {
        let Some(source) = NonceSource::of(&*self.engine.app(), body) else {
            return Some(body.clone());
        };
        let (validator, _) = self.leader()?;
        let least: u64 = match self.accounts.last_sent.get(&source.account).copied() {
            Some((hash, next)) if self.engine.height_of(validator, hash).await.is_none() => next,
            _ => 0,
        };
        let account = self.engine.account(validator, &source.account).await.ok()?;
        Some(source.fill(NonceSource::nonce_in(account.as_ref()).max(least)))
    }

    /// Takes note that `hash` has a receipt, so that the chain has the last word on its sender.
    pub fn note_finalized(&mut self, hash: Hash) {
        self.accounts.last_sent.retain(|_, (last, _)| *last != hash);
    }

    /// Takes note that a proposer has accepted `body`, which has its nonce, as `hash`.
    pub fn note_sent(&mut self, body: &Json, hash: Hash) {
        if let Some((account, nonce)) =
            self.engine.app().sender_of(body).zip(body["nonce"].as_u64())
        {
            self.accounts.last_sent.insert(account, (hash, nonce.saturating_add(1)));
        }
    }
}
