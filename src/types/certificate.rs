//! Commit certificates: the precommits that decided a height, with their extensions.
//!
//! Extensions mostly repeat each other, so the encoding is one sorted table of ids and a bitmap
//! for each vote. It is canonical: one certificate has one encoding, and decoding refuses others.

use std::io::{self, Read, Write};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{
    name::ValidatorId,
    position::{Height, Round},
    report::Report,
    vote::{Ballot, Extension, Vote, VoteKind},
};
use crate::{
    codec::{self, malformed},
    crypto::{PayloadId, Signature, Signed, ValueId},
    limits,
};

/// What a vote weighs besides its extension's lists. Peers end an answer by this measure and refuse
/// one that goes on, so it is part of format 1, and must not follow the size of a type.
const VOTE_WEIGHT: usize = 152;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    pub height: Height,
    pub round: Round,
    /// The value that these votes decided.
    pub value: ValueId,
    pub votes: Vec<Endorsement>,
}

/// One validator's precommit in a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endorsement {
    pub validator: ValidatorId,
    pub signature: Signature,
    pub extension: Extension,
}

impl Endorsement {
    pub fn of(ballot: &Ballot) -> Option<Self> {
        let extension = ballot.extension.clone()?;
        Some(Self { validator: ballot.vote.validator, signature: ballot.vote.signature, extension })
    }
}

impl Certificate {
    /// The precommits as their signers sent them.
    pub fn ballots(&self) -> impl Iterator<Item = Ballot> {
        self.votes.iter().map(|vote| Ballot {
            vote: Signed {
                statement: Vote {
                    height: self.height,
                    round: self.round,
                    kind: VoteKind::Precommit,
                    validator: vote.validator,
                    value: Some(self.value),
                },
                signature: vote.signature,
            },
            extension: Some(vote.extension.clone()),
        })
    }

    /// What its signers said of themselves. In format 1 there is nothing.
    pub fn reports(&self) -> impl Iterator<Item = (ValidatorId, &Report)> {
        self.votes.iter().filter_map(|it| Some((it.validator, it.extension.report.as_ref()?)))
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.votes.iter().map(|vote| VOTE_WEIGHT + vote.extension.weight()).sum()
    }

    /// Every id that some vote attests, ascending.
    pub fn attested_ids(&self) -> Vec<PayloadId> {
        let mut ids: Vec<PayloadId> =
            self.votes.iter().flat_map(|vote| vote.extension.ids.iter().copied()).collect();
        ids.sort();
        ids.dedup();
        ids
    }
}

impl BorshSerialize for Certificate {
    fn serialize<W: Write>(&self, out: &mut W) -> io::Result<()> {
        let table = self.attested_ids();
        let has_reports: Option<()> = self.reports().next().map(drop);
        (self.height, self.round, self.value).serialize(out)?;
        codec::write_with_addition(has_reports.as_ref(), &table, out)?;
        (self.votes.len() as u32).serialize(out)?;
        for vote in &self.votes {
            (vote.validator, vote.signature, vote.extension.signature).serialize(out)?;
            if has_reports.is_some() {
                vote.extension.report.serialize(out)?;
            }
            let mut bitmap: Vec<u8> = vec![0; table.len().div_ceil(8)];
            for place in vote.extension.ids.iter().filter_map(|id| table.binary_search(id).ok()) {
                bitmap[place / 8] |= 1 << (place % 8);
            }
            out.write_all(&bitmap)?;
        }
        Ok(())
    }
}

impl BorshDeserialize for Certificate {
    fn deserialize_reader<R: Read>(input: &mut R) -> io::Result<Self> {
        let (height, round, value) = <(Height, Round, ValueId)>::deserialize_reader(input)?;
        let (has_reports, table) = codec::read_with_addition::<(), PayloadId>(input)?;
        let count = u32::deserialize_reader(input)?;
        if count as usize > limits::VALIDATORS {
            return Err(malformed("a certificate has more votes than there can be validators"));
        }
        if !table.is_sorted_by(|a, b| a < b) {
            return Err(malformed("a certificate's ids are not strictly ascending"));
        }
        let mut used: Vec<bool> = vec![false; table.len()];
        let mut bitmap: Vec<u8> = vec![0; table.len().div_ceil(8)];
        let mut votes: Vec<Endorsement> = Vec::with_capacity(count as usize);
        for _ in 0..count {
            let (validator, signature, extension_signature) =
                <(ValidatorId, Signature, Signature)>::deserialize_reader(input)?;
            let report = has_reports.map_or(Ok(None), |()| Option::deserialize_reader(input))?;
            input.read_exact(&mut bitmap)?;
            let mut ids: Vec<PayloadId> = Vec::new();
            for place in (0..8 * bitmap.len()).filter(|at| bitmap[at / 8] >> (at % 8) & 1 == 1) {
                if place >= table.len() || ids.len() == limits::EXTENSION_IDS {
                    return Err(malformed("a vote in a certificate attests too many ids"));
                }
                used[place] = true;
                ids.push(table[place]);
            }
            let extension = Extension { ids: ids.into(), report, signature: extension_signature };
            votes.push(Endorsement { validator, signature, extension });
        }
        if used.contains(&false) {
            return Err(malformed("a certificate lists an id that no vote attests"));
        }
        if has_reports.is_some() && votes.iter().all(|vote| vote.extension.report.is_none()) {
            return Err(malformed("a certificate announces reports, and has none"));
        }
        Ok(Self { height, round, value, votes })
    }
}
