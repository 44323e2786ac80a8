//! The attacker's own execution of the chain, which tells it the pool's reserves and what the
//! victim's sealed swaps were.

use amp::{
    algorithm,
    app::market::Swap,
    crypto::Point,
    effect::Ordered,
    finalizer::Finalizer,
    sealing,
    types::{BatchId, Height, NodeName, Payload},
};

use super::plan::{Habits, Pool};
use crate::adversary::AdversaryContext;

pub struct Observer {
    ledger: Finalizer,
    height: Height,
    pub habits: Habits,
}

impl Observer {
    pub fn new(context: &AdversaryContext) -> Self {
        let ledger = Finalizer::under(context.genesis(), context.identity.app.clone());
        Self { ledger, height: 0, habits: Habits::default() }
    }

    pub fn pool(&self) -> Option<Pool> {
        let pool = self.ledger.account("pool")?;
        Some(Pool([pool["balance"].as_u64()?, pool["tokens"].as_u64()?]))
    }

    /// Runs the next height, if the archive has all that it takes.
    pub fn step(&mut self, victim: NodeName, context: &AdversaryContext) -> Option<()> {
        let (archive, height) = (context.archive?, self.height + 1);
        let value = archive.decision(height)?.value;
        let ids = algorithm::ordered_ids(&value, context.epochs);
        let payloads: Vec<Payload> =
            ids.iter().map(|id| archive.payload(id)).collect::<Option<_>>()?;
        let openings = (0..).map_while(|part| archive.opening(BatchId { height, part }));
        let keys: Vec<Point> = openings.flat_map(|it| it.keys).collect();
        if keys.len() < payloads.iter().flat_map(|it| sealing::ciphertexts_in(it, height)).count() {
            return None;
        }
        let (pool, mut unused) = (self.pool()?, keys.iter());
        for payload in &payloads {
            let sealed = payload.transactions().into_iter().flatten().filter(sealing::is_sealed);
            let opened = sealed.filter(|it| sealing::lifetime_bar(it.expiry, height).is_none());
            for content in
                opened.zip(&mut unused).filter_map(|(it, key)| sealing::open(&it, key).ok())
            {
                if let Some(swap) =
                    Swap::of(&content).filter(|_| victim == payload.header.proposer.into())
                {
                    self.habits.learn(swap, content.priority_fee, pool);
                }
            }
        }
        self.height = height;
        let ordered =
            Ordered { height, value: value.id(), stamp: None, payloads: ids, keys, snapshot: None };
        self.ledger.finalize(ordered, &payloads);
        Some(())
    }
}
