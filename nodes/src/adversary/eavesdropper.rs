//! Tries to read sealed transactions before they are ordered, with a validator's own key shares and
//! all the shares that it hears. That works once they come from power above f, and not before.

use std::collections::{BTreeMap, VecDeque};

use amp::{
    crypto::Point,
    gossip::Message,
    sealing::{self, Decoded},
    types::{BatchId, Payload, Shares, SignedShares, Transaction, ValidatorId},
};

use super::AdversaryContext;

/// The payloads, and the messages of shares, that it keeps.
const PAYLOADS: usize = 64;
const SHARES: usize = 1024;

pub type Contents = (Payload, Vec<Transaction>);

#[derive(Default)]
pub struct Eavesdropper {
    /// The latest first, each with whether it has been read.
    payloads: VecDeque<(Payload, bool)>,
    shares: VecDeque<SignedShares>,
}

fn ciphertexts_of(payload: &Payload) -> Vec<(Point, Transaction)> {
    let all = payload.transactions().into_iter().flatten();
    all.filter_map(|it| Some((sealing::ciphertext_of(&it)?, it))).collect()
}

impl Eavesdropper {
    /// Takes note of a payload. If that is new and has sealed transactions, gives this validator's
    /// shares for them, named as if the height after the one in progress were to order it.
    pub fn hear_payload(
        &mut self,
        payload: &Payload,
        context: &AdversaryContext,
    ) -> Option<SignedShares> {
        let height = context.position.0 + 1;
        let committee = context.epochs.at(height).committee.as_ref()?;
        let ciphertexts = ciphertexts_of(payload).into_iter().take(committee.batch_length());
        let ciphertexts: Vec<Point> = ciphertexts.map(|(point, _)| point).collect();
        if ciphertexts.is_empty() || self.payloads.iter().any(|(it, _)| it.header == payload.header)
        {
            return None;
        }
        self.payloads.truncate(PAYLOADS - 1);
        self.payloads.push_front((payload.clone(), false));
        let holder = committee.holder(context.me(), &context.identity.key)?;
        let shares: Shares = committee.share(&holder, BatchId { height, part: 0 }, ciphertexts);
        let signed =
            SignedShares::new(context.identity.key.sign(&context.genesis().chain_id, shares));
        self.hear_shares(&signed);
        Some(signed)
    }

    fn hear_shares(&mut self, shares: &SignedShares) {
        self.shares.truncate(SHARES - 1);
        self.shares.push_front(shares.clone());
    }

    /// A payload that is not ordered yet, with what its sealed transactions open to, if `message`
    /// is the last thing that was needed to read it.
    pub fn try_to_read(
        &mut self,
        message: &Message,
        context: &AdversaryContext,
    ) -> Option<Contents> {
        match message {
            Message::Shares(shares) => self.hear_shares(shares),
            Message::Payload(_) => {}
            _ => return None,
        }
        self.read(&self.shares.front()?.clone(), context)
    }

    fn read(&mut self, trigger: &Shares, context: &AdversaryContext) -> Option<Contents> {
        let committee = context.epochs.get(trigger.epoch)?.committee.as_ref()?;
        let alike = self
            .shares
            .iter()
            .filter(|it| it.epoch == trigger.epoch && it.ciphertexts == trigger.ciphertexts);
        let alike: BTreeMap<ValidatorId, &SignedShares> =
            alike.map(|it| (it.validator, it)).collect();
        let (payload, is_read, sealed) =
            self.payloads.iter_mut().filter(|it| !it.1).find_map(|(payload, is_read)| {
                let sealed = ciphertexts_of(payload);
                let points = sealed.iter().map(|(point, _)| point).take(committee.batch_length());
                points.eq(&trigger.ciphertexts).then_some((payload, is_read, sealed))
            })?;
        // Its own machine may not have heard of the decision for which a correct validator shares.
        let is_ally =
            |id: &ValidatorId| *id == context.me() || context.allies.contains(&(*id).into());
        if context.archive?.is_ordered(&payload.id()) || !alike.keys().all(is_ally) {
            return None;
        }
        let decoded: Vec<Decoded> = alike.values().filter_map(|it| committee.verify(it)).collect();
        let keys = committee.combine(&decoded, trigger.ciphertexts.len())?;
        *is_read = true;
        let contents =
            sealed.iter().zip(&keys).filter_map(|((_, it), key)| sealing::open(it, key).ok());
        Some((payload.clone(), contents.collect()))
    }
}
