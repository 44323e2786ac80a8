//! What the holder of a key can do to make an altered message look whole again.
//!
//! No correct node uses this. It lives beside the messages, and matches them exhaustively, so that
//! the compiler asks each new message type what it binds and who signs it.

use std::sync::Arc;

use super::message::Message;
use crate::{
    crypto::{Hash, SecretKey, Signed, Statement},
    stripes,
    types::{
        Ballot, Certificate, ConsensusMessage, Content, Evidence, Header, Payload, Stripe,
        ValidatorId, Value,
    },
};

/// A key, and the validator that it belongs to, if any.
pub struct Author<'a> {
    pub key: &'a SecretKey,
    pub chain: Hash,
    pub validator: Option<ValidatorId>,
}

impl Message {
    /// Recomputes the digests that bind the message's parts, and signs it with `author`'s key in
    /// whatever name it bears. Of the statements that it quotes, only the author's own are signed,
    /// so that the others' signatures stay genuine.
    pub fn sign_again(&mut self, author: &Author) {
        match self {
            Self::Consensus(ConsensusMessage::Proposal(it)) => {
                author.value(&mut it.value);
                it.proposal.statement.value = it.value.id();
                author.sign(&mut it.proposal);
            }
            Self::Consensus(ConsensusMessage::Vote(ballot)) => author.ballot(ballot),
            Self::Consensus(ConsensusMessage::Polka(polka)) => {
                let votes: Vec<_> = polka.votes().collect();
                for (mut vote, (by, signature)) in votes.into_iter().zip(&mut polka.signatures) {
                    author.sign_own(*by, &mut vote);
                    *signature = vote.signature;
                }
            }
            Self::Payload(payload) => author.payload(payload),
            Self::Stripe(stripe) => author.stripe(stripe),
            Self::Part(part) => author.payload(&mut part.payload),
            Self::Decisions(decisions) | Self::Epochs(decisions) => {
                for decision in decisions {
                    decision.commit.value = decision.value.id();
                    author.certificate(&mut decision.commit);
                }
            }
            Self::Evidence(evidence) => author.evidence(evidence),
            Self::Support(support) => author.sign(support),
            Self::Change(change) => author.sign(Arc::make_mut(change)),
            Self::Shares(shares) => author.sign(Arc::make_mut(shares)),
            Self::HeldShares(all) => {
                all.iter_mut().for_each(|it| author.sign_own(it.validator, Arc::make_mut(it)));
            }
            Self::Snapshot(offer) => {
                offer.proof.commit.value = offer.proof.value.id();
                author.certificate(&mut offer.proof.commit);
                author.certificate(&mut offer.commit);
            }
            Self::WantSnapshot(_)
            | Self::WantChunk(..)
            | Self::Chunk(_)
            | Self::Summary(_)
            | Self::WantShares(_)
            | Self::Offer(_)
            | Self::Want(_)
            | Self::WantStripes(_)
            | Self::Withheld(_)
            | Self::CatchUp(_)
            | Self::Follow { .. } => {}
        }
    }
}

impl Author<'_> {
    fn sign<T: Statement>(&self, it: &mut Signed<T>) {
        it.signature = self.key.sign_digest(&it.digest(&self.chain));
    }

    fn sign_own<T: Statement>(&self, by: ValidatorId, it: &mut Signed<T>) {
        if self.validator == Some(by) {
            self.sign(it);
        }
    }

    fn ballot(&self, ballot: &mut Ballot) {
        self.sign(&mut ballot.vote);
        let attestation = ballot.attestation().map(|it| self.key.sign(&self.chain, it.statement));
        ballot.extension = attestation.map(Into::into);
    }

    fn certificate(&self, certificate: &mut Certificate) {
        let ballots: Vec<Ballot> = certificate.ballots().collect();
        for (mut ballot, vote) in ballots.into_iter().zip(&mut certificate.votes) {
            if self.validator == Some(vote.validator) {
                self.ballot(&mut ballot);
                vote.signature = ballot.vote.signature;
                vote.extension = ballot.extension.unwrap_or_else(|| vote.extension.clone());
            }
        }
    }

    fn value(&self, value: &mut Value) {
        let mut content = value.content().clone();
        match &mut content {
            Content::Certificate(it) | Content::BlockWithCommit { last_commit: it, .. } => {
                self.certificate(it);
                *value = Value::new(content);
            }
            Content::Genesis | Content::Block { .. } => {}
        }
    }

    fn payload(&self, Payload { header, body }: &mut Payload) {
        let (key, body_hash) = (self.key.public(), Payload::hash_body(body));
        *header = self.key.sign(&self.chain, Header { key, body_hash, ..**header });
    }

    fn stripe(&self, stripe: &mut Stripe) {
        let body_hash = stripes::body_hash(stripe).unwrap_or(stripe.header.body_hash);
        stripe.header.statement = Header { key: self.key.public(), body_hash, ..*stripe.header };
        stripe.layout.statement.id = stripe.header.id();
        self.sign(&mut stripe.header);
        self.sign(&mut stripe.layout);
    }

    fn evidence(&self, evidence: &mut Evidence) {
        match evidence {
            Evidence::Proposals(both) => {
                both.iter_mut().for_each(|it| self.sign_own(it.assembler, it));
            }
            Evidence::Votes(both) => both.iter_mut().for_each(|it| self.sign_own(it.validator, it)),
            Evidence::Extensions(both) => {
                both.iter_mut().for_each(|it| self.sign_own(it.vote.validator, it));
            }
            Evidence::Payloads(both) => {
                let own = both.iter_mut().filter(|it| it.key == self.key.public());
                own.for_each(|it| self.sign(it));
            }
            Evidence::Shares(it) => self.sign_own(it.validator, Arc::make_mut(it)),
        }
    }
}
