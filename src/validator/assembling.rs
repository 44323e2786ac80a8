//! How a validator gets a payload in stripes: it passes on the one that it was dealt, collects the
//! others, and tells the proposer of those that do not come.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::{
    Validator,
    context::InputContext,
    relaying::{Owner, owner_of},
};
use crate::{
    crypto::PayloadId,
    effect::{Effect, Note, Refusal, Time},
    gossip::Message,
    limits,
    stripes::Assembly,
    types::{Genesis, Lack, NodeName, Payload, Stripe, Tuning},
};

/// What the smallest payload counts for, so that the bound on bytes bounds their number too.
const LEAST_BYTES: usize = 64 * 1024;

pub struct Assemblies {
    genesis: Arc<Genesis>,
    tuning: Arc<Tuning>,
    all: BTreeMap<PayloadId, Entry>,
    /// No complaint is due before this.
    deadline: Option<Time>,
}

struct Entry {
    assembly: Assembly,
    /// When the last stripe came, or the last complaint went.
    since: Time,
    complaints: u32,
}

impl Entry {
    fn due(&self, tuning: &Tuning) -> Time {
        let wait: Duration = match self.complaints < limits::STRIPE_DEALS {
            true => tuning.repair_interval * (1 << self.complaints),
            false => tuning.longest_wait(),
        };
        self.since + wait
    }

    fn weight(&self) -> usize {
        LEAST_BYTES.max(self.assembly.layout.body_bytes as usize)
    }
}

impl Assemblies {
    pub fn new(genesis: Arc<Genesis>, tuning: Arc<Tuning>) -> Self {
        Self { genesis, tuning, all: BTreeMap::new(), deadline: None }
    }

    fn begin(&mut self, stripe: &Stripe, now: Time) {
        let entry = Entry { assembly: Assembly::new(stripe), since: now, complaints: 0 };
        self.make_room(entry.weight());
        self.deadline = self.deadline.into_iter().chain([entry.due(&self.tuning)]).min();
        self.all.insert(stripe.layout.id, entry);
    }

    /// The proposer that has the most gives up its stalest.
    fn make_room(&mut self, bytes: usize) {
        let owner = |it: &Entry| owner_of(&it.assembly.header, &self.genesis);
        while self.all.values().map(Entry::weight).sum::<usize>() + bytes > limits::ASSEMBLY_BYTES {
            let mut shares: BTreeMap<Owner, usize> = BTreeMap::new();
            self.all.values().for_each(|it| *shares.entry(owner(it)).or_default() += it.weight());
            let rank = |it: &Entry| (shares[&owner(it)], std::cmp::Reverse(it.since));
            let Some((&id, _)) = self.all.iter().max_by_key(|(_, it)| rank(it)) else { return };
            self.all.remove(&id);
        }
    }

    pub fn remove(&mut self, id: &PayloadId) {
        self.all.remove(id);
    }

    pub fn lack(&self, id: &PayloadId) -> Option<Lack> {
        self.all.get(id).map(|entry| entry.assembly.lack())
    }

    /// Complains of the payloads whose stripes have stopped coming, and at last gives them up.
    pub fn complain(&mut self, context: &mut InputContext) {
        if self.deadline.is_none_or(|deadline| context.now < deadline) {
            return;
        }
        self.all.retain(|_, entry| {
            if entry.due(&self.tuning) <= context.now {
                (entry.since, entry.complaints) = (context.now, entry.complaints + 1);
                if entry.complaints <= limits::STRIPE_DEALS {
                    let proposer: NodeName = entry.assembly.header.proposer.into();
                    context.out.send(vec![proposer], Message::Withheld(entry.assembly.lack()));
                }
            }
            entry.complaints <= limits::STRIPE_DEALS
        });
        self.deadline = self.all.values().map(|entry| entry.due(&self.tuning)).min();
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }
}

impl Validator {
    pub(super) fn receive_stripe(
        &mut self,
        from: NodeName,
        stripe: Stripe,
        context: &mut InputContext,
    ) -> Result<(), Refusal> {
        let (id, origin): (PayloadId, NodeName) = (stripe.layout.id, stripe.header.proposer.into());
        let is_dealt = stripe.is_to_relay && from == origin;
        let Some(is_missing) = self.need_of(&id, context) else {
            self.retrieval.arrived(&id, stripe.layout.body_bytes as usize, from, context.now);
            // The others count on this stripe, even if a peer has been quicker to bring it here.
            if is_dealt && self.pool.state(&id).is_some() {
                self.signer.verifier.stripe(&stripe)?;
                self.relay(&stripe, context);
            }
            return Ok(());
        };
        self.signer.verifier.stripe(&stripe)?;
        if !self.assemblies.all.contains_key(&id) {
            self.look_for_rival(&stripe.header, context);
            if !is_missing {
                self.check_lifetime(&id)?;
                if self.is_pruned(&id, context) {
                    return Ok(());
                }
                self.admission.admits(&stripe.header, &self.pool, self.algorithm.fifo())?;
            }
            self.assemblies.begin(&stripe, context.now);
        }
        let entry = self.assemblies.all.get_mut(&id);
        let Some(entry) = entry.filter(|entry| entry.assembly.takes(&stripe)) else {
            // The proposer has signed both layouts, and the relay is not to blame.
            context.out.push(Effect::Refused(origin, Refusal::FalseStripe));
            return Ok(());
        };
        if entry.assembly.add(&stripe) {
            entry.since = context.now;
        }
        let whole: Option<Payload> = entry.assembly.whole();
        if is_dealt {
            self.relay(&stripe, context);
        }
        let Some(payload) = whole else { return Ok(()) };
        context.out.note(Note::Joined);
        self.take_payload(from, payload, is_missing, context)
    }

    fn relay(&mut self, stripe: &Stripe, context: &mut InputContext) {
        let owner: Owner = owner_of(&stripe.header, self.signer.genesis());
        if self.relaying.admit(owner, stripe, context.now) {
            // Each relay begins with another peer, so that none gets all its stripes at once.
            let mut to: Vec<NodeName> = self.links.validators();
            to.sort_by_key(|peer| peer.index <= self.signer.id.0);
            context.out.send(to, Message::Stripe(Stripe { is_to_relay: false, ..stripe.clone() }));
        }
    }
}
