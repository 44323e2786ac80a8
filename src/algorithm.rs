//! Algorithm 1 of the paper, for one validator.
//!
//! The paper's `payloads` is the archive, and VerifyVoteExtension is [`Verifier::ballot`].
//! `docs/protocol.md` lists where this differs from the paper, and why.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use crate::{
    block_time,
    crypto::PayloadId,
    effect::{Archive, Ordered, Refusal},
    epochs::Epochs,
    fifo::Fifo,
    limits,
    spent::{self, Spent},
    types::{
        Certificate, ChainState, Content, Decision, Height, NodeSet, SnapshotBase, Stamp,
        ValidatorSet, Value, Vouched,
    },
    verifier::Verifier,
};

pub struct Algorithm {
    verifier: Verifier,
    /// Decided heights that wait to be finalized; the front is the paper's `next`. A height that
    /// orders nothing is here too, so it finalizes.
    ordered: VecDeque<Ordered>,
    /// The commit certificate of the last decided height.
    attestations: Option<Certificate>,
    /// Payloads that are held and not yet ordered.
    pending: BTreeSet<PayloadId>,
    fifo: Option<Fifo>,
    epochs: Epochs,
    /// The time of the last decided block, if the chain's format has one.
    time_ms: Option<u64>,
    /// Only a chain whose payloads expire has it. Any other asks its archive what is ordered.
    spent: Option<Spent>,
    /// The latest snapshot that a decision has vouched for.
    vouched: Option<Vouched>,
}

/// Who attests each id. A set, so that no validator counts twice.
pub fn attesters(certificate: &Certificate) -> BTreeMap<PayloadId, NodeSet> {
    let mut attesters: BTreeMap<PayloadId, NodeSet> = BTreeMap::new();
    for vote in &certificate.votes {
        for id in vote.extension.ids.iter() {
            attesters.entry(*id).or_default().insert(vote.validator.0);
        }
    }
    attesters
}

/// The paper's soundIDs: those that some correct validator attests, ascending.
pub fn sound_ids(certificate: &Certificate, validators: &ValidatorSet) -> Vec<PayloadId> {
    let attested = attesters(certificate).into_iter();
    attested.filter(|(_, set)| validators.has_correct(*set)).map(|(id, _)| id).collect()
}

/// The payloads that `value` orders, unless FIFO makes some of them wait. A certificate is
/// judged by the set of its own height, which for an epoch's first value is the set before.
pub fn ordered_ids(value: &Value, epochs: &Epochs) -> Vec<PayloadId> {
    match value.certificate() {
        Some(it) => sound_ids(it, &epochs.at(it.height).validators),
        None => value.parts().to_vec(),
    }
}

impl Algorithm {
    pub fn new(verifier: Verifier) -> Self {
        let fifo = verifier.genesis().fifo.then(Fifo::default);
        let (ordered, pending) = (VecDeque::new(), BTreeSet::new());
        let (epochs, time_ms) =
            (Epochs::new(verifier.genesis().clone()), verifier.genesis().time_ms);
        let (spent, vouched) =
            (verifier.genesis().payload_lifetime.map(|_| Spent::default()), None);
        Self {
            verifier,
            ordered,
            attestations: None,
            pending,
            fifo,
            epochs,
            time_ms,
            spent,
            vouched,
        }
    }

    /// Goes on from a snapshot that is ahead of the last decision.
    pub fn resume(&mut self, SnapshotBase { chain, commit }: &SnapshotBase) {
        self.ordered.clear();
        self.attestations = Some(commit.clone());
        self.epochs = Epochs::resume(self.verifier.genesis().clone(), &chain.epochs);
        self.fifo = self.fifo.take().map(|_| Fifo(chain.turns.clone()));
        self.spent = self.spent.take().map(|_| Spent::of(&chain.ordered));
        (self.time_ms, self.vouched) = (chain.time_ms, chain.vouched);
        self.pending.retain(|id| {
            !self.spent.as_ref().is_some_and(|it| it.contains(id))
                && !self.fifo.as_ref().is_some_and(|it| it.is_passed(id))
        });
    }

    fn snapshot_base(&self, commit: &Certificate) -> SnapshotBase {
        let chain = ChainState {
            height: commit.height,
            value: commit.value,
            time_ms: self.time_ms,
            epochs: self.epochs.history(),
            turns: self.fifo.clone().unwrap_or_default().0,
            ordered: self.spent.as_ref().map(Spent::ids).unwrap_or_default(),
            vouched: self.vouched,
        };
        SnapshotBase { chain, commit: commit.clone() }
    }

    pub fn has_expired(&self, id: &PayloadId) -> bool {
        self.spent.is_some() && spent::has_expired(id, self.decided_height())
    }

    /// Whether `id` expires so late that to remember it would break the bound on a snapshot. It
    /// leaves room for a proposer that is ahead of this validator.
    pub fn is_premature(&self, id: &PayloadId) -> bool {
        let ahead = self.decided_height() + limits::BACKLOG_HEIGHTS;
        self.verifier.genesis().payload_expiry(ahead).is_some_and(|latest| id.expiry() > latest)
    }

    /// Whether `id` is ordered already, or has expired.
    pub fn is_spent(&self, id: &PayloadId, archive: &dyn Archive) -> bool {
        match &self.spent {
            Some(spent) => spent.contains(id) || self.has_expired(id),
            None => archive.is_ordered(id),
        }
    }

    /// Upon deliver: a valid, stored payload becomes pending, unless it is ordered already.
    pub fn deliver(&mut self, id: PayloadId, archive: &dyn Archive) -> bool {
        let is_passed = self.fifo.as_ref().is_some_and(|fifo| fifo.is_passed(&id));
        !is_passed && !self.is_spent(&id, archive) && self.pending.insert(id)
    }

    /// GetValue: the assembler proposes the commit of the height before.
    pub fn get_value(&self) -> Value {
        self.attestations.clone().map_or_else(|| Value::new(Content::Genesis), Value::from)
    }

    /// ReceivedProposal, which is the paper's validCommit.
    pub fn received_proposal(&self, value: &Value) -> Result<(), Refusal> {
        self.follows_last(value)?;
        self.verify_last_commit(value)
    }

    pub fn verify_last_commit(&self, value: &Value) -> Result<(), Refusal> {
        value.last_commit().map_or(Ok(()), |it| self.verifier.certificate(it, &self.epochs))
    }

    /// Whether `value` certifies the last decision. Its round may differ from ours: correct
    /// validators can decide one value in different rounds.
    pub fn follows_last(&self, value: &Value) -> Result<(), Refusal> {
        match (value.content(), &self.attestations) {
            (Content::Genesis, None) => Ok(()),
            (Content::Certificate(it), Some(last)) if it.height == last.height => {
                if it.value == last.value { Ok(()) } else { Err(Refusal::WrongValue) }
            }
            _ => Err(Refusal::WrongHeight),
        }
    }

    /// ExtendVote: the ids to attest in a precommit for `value`, ascending.
    pub fn extend_vote(&self, value: &Value) -> Vec<PayloadId> {
        // An id that `value` orders would be finalized twice if it were attested again.
        let mut fifo = self.fifo.clone();
        let ordered = self.orders(value, fifo.as_mut());
        let rest = self.pending.iter().filter(|id| ordered.binary_search(id).is_err()).copied();
        let mut ids: Vec<PayloadId> = match &mut fifo {
            Some(fifo) => fifo.take_in_sequence(rest.collect()),
            None => rest.collect(),
        };
        // Admission keeps within this, but a power loss can undo decisions that had made room.
        ids.truncate(limits::EXTENSION_IDS);
        ids
    }

    /// Decided: returns the payloads that the decision orders.
    pub fn decided(&mut self, Decision { value, commit }: &Decision) -> Vec<PayloadId> {
        let mut fifo = self.fifo.take();
        let payloads = self.orders(value, fifo.as_mut());
        payloads.iter().for_each(|id| _ = self.pending.remove(id));
        self.pending.retain(|id| !fifo.as_ref().is_some_and(|it| it.is_passed(id)));
        self.fifo = fifo;
        self.attestations = Some(commit.clone());
        self.time_ms = self.time_ms.map(|last| block_time::after(last, value, &self.epochs));
        self.epochs.follow(value);
        if let Some(id) = self.epochs.vouched_by(value)
            && self.vouched.is_none_or(|known| known.id.height < id.height)
        {
            self.vouched = Some(Vouched { id, at: commit.height });
        }
        let (height, value, epoch) =
            (commit.height, value.id(), self.epochs.at(commit.height).number);
        let stamp = self.time_ms.map(|time_ms| Stamp { epoch, time_ms });
        self.spent.iter_mut().for_each(|spent| spent.follow(height, &payloads));
        let is_due = self.verifier.genesis().is_snapshot_height(height);
        let snapshot = is_due.then(|| Arc::new(self.snapshot_base(commit)));
        let (ids, keys) = (payloads.clone(), Vec::new());
        self.ordered.push_back(Ordered { height, value, stamp, payloads: ids, keys, snapshot });
        payloads
    }

    /// The next height to finalize, once every payload that it orders is held.
    pub fn finalize_next(&mut self, holds: impl Fn(&PayloadId) -> bool) -> Option<Ordered> {
        self.ordered.pop_front_if(|next| next.payloads.iter().all(holds))
    }

    /// Drops the heights that a snapshot has finalized.
    pub fn skip_finalizing(&mut self, through: Height) {
        self.ordered.retain(|it| it.height > through);
    }

    fn orders(&self, value: &Value, fifo: Option<&mut Fifo>) -> Vec<PayloadId> {
        let sound = ordered_ids(value, &self.epochs);
        match fifo {
            Some(fifo) => fifo.take_in_sequence(sound),
            None => sound,
        }
    }

    /// Replaces the last commit with one that holds precommits which came late.
    pub fn enlarge_commit(&mut self, commit: Certificate) {
        self.attestations = Some(commit);
    }

    /// Ageing: stops attesting a payload. Returns whether it was pending.
    pub fn age(&mut self, id: &PayloadId) -> bool {
        self.pending.remove(id)
    }

    pub fn last_commit(&self) -> Option<&Certificate> {
        self.attestations.as_ref()
    }

    pub fn decided_height(&self) -> Height {
        self.attestations.as_ref().map_or(0, |commit| commit.height)
    }

    pub fn pending(&self) -> &BTreeSet<PayloadId> {
        &self.pending
    }

    pub fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    pub fn vouched(&self) -> Option<Vouched> {
        self.vouched
    }

    pub fn fifo(&self) -> Option<&Fifo> {
        self.fifo.as_ref()
    }
}

#[cfg(test)]
mod tests;
