//! One call: its parameters, the blocks that they name, and the work that it may still do.

use std::{sync::Arc, time::Instant};

use alloy_primitives::{B256, U64};
use amp::app::{Json, read_request};
use serde::{Deserialize, Deserializer, de};

use super::error::{Code, RpcError};
use crate::{block::Block, limits, replica::Replica, world::View};

/// What is left to the calls of one HTTP request, which share it.
pub struct Budget {
    gas: u64,
    bytes: usize,
    deadline: Instant,
}

impl Budget {
    pub fn new() -> Self {
        let deadline = Instant::now() + limits::REQUEST_TIME;
        Self { gas: limits::REQUEST_GAS, bytes: limits::ANSWER_BYTES, deadline }
    }

    fn exceeded(what: String) -> Result<(), RpcError> {
        Err(Code::LimitExceeded.with(format!("limit exceeded: one request may {what}")))
    }

    pub fn check(&self) -> Result<(), RpcError> {
        match self.bytes {
            0 => Self::exceeded(format!("be answered with {} bytes", limits::ANSWER_BYTES)),
            _ if Instant::now() > self.deadline => {
                Self::exceeded(format!("take {:?}", limits::REQUEST_TIME))
            }
            _ => Ok(()),
        }
    }

    pub fn check_gas(&self) -> Result<(), RpcError> {
        match self.gas {
            0 => Self::exceeded(format!("use {} gas", limits::REQUEST_GAS)),
            _ => self.check(),
        }
    }

    pub fn spend_gas(&mut self, gas: u64) {
        self.gas = self.gas.saturating_sub(gas);
    }

    pub fn spend_bytes(&mut self, bytes: usize) {
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}

/// A block, as a client names it. Every block is final, so `safe` and `finalized` are the latest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BlockId {
    #[default]
    Latest,
    /// Nobody knows the next block, so this is the latest too, except for nonces.
    Pending,
    /// The oldest that is kept.
    Earliest,
    Number(u64),
    Hash(B256),
}

impl<'de> Deserialize<'de> for BlockId {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let json = Json::deserialize(input)?;
        // EIP-1898 wraps either in an object.
        let named = json.get("blockHash").or(json.get("blockNumber")).unwrap_or(&json);
        let id = match named.as_str() {
            Some("latest" | "safe" | "finalized") => Some(Self::Latest),
            Some("pending") => Some(Self::Pending),
            Some("earliest") => Some(Self::Earliest),
            Some(text) if text.len() == 66 => text.parse().ok().map(Self::Hash),
            _ => U64::deserialize(named).ok().map(|it| Self::Number(it.to())),
        };
        id.ok_or_else(|| {
            de::Error::custom("expected a block's number or hash, or a tag such as \"latest\"")
        })
    }
}

pub struct Request<'a> {
    pub replica: &'a Replica,
    pub params: &'a [Json],
    pub budget: &'a mut Budget,
}

impl<'a> Request<'a> {
    pub fn optional<T: Deserialize<'a>>(&self, place: usize) -> Result<Option<T>, RpcError> {
        let given = self.params.get(place).filter(|it| !it.is_null());
        let invalid =
            |cause| Code::InvalidParams.with(format!("invalid argument {place}: {cause}"));
        given.map(|it| read_request(it).map_err(invalid)).transpose()
    }

    pub fn required<T: Deserialize<'a>>(&self, place: usize) -> Result<T, RpcError> {
        let missing =
            || Code::InvalidParams.with(format!("missing value for required argument {place}"));
        self.optional(place)?.ok_or_else(missing)
    }

    /// `None` for a hash that no block has. A number may lie ahead of the chain.
    pub fn number_of(&self, id: BlockId) -> Result<Option<u64>, RpcError> {
        let (history, head) = (&self.replica.history, self.replica.head());
        Ok(match id {
            BlockId::Latest | BlockId::Pending => Some(head),
            BlockId::Earliest => Some(history.oldest()?),
            BlockId::Number(number) => Some(number),
            BlockId::Hash(hash) => {
                history.find(&hash, head)?.filter(|it| it.hash == hash).map(|it| it.number())
            }
        })
    }

    /// Fails if the block `number` has been pruned.
    pub fn require_kept(&self, number: u64) -> Result<(), RpcError> {
        match self.replica.history.oldest()? {
            oldest if number < oldest => Err(Code::Pruned
                .with(format!("pruned history unavailable: the oldest block here is {oldest}"))),
            _ => Ok(()),
        }
    }

    /// `None` if the chain has no such block yet.
    pub fn block(&self, id: BlockId) -> Result<Option<Arc<Block>>, RpcError> {
        let Some(number) = self.number_of(id)?.filter(|it| *it <= self.replica.head()) else {
            return Ok(None);
        };
        match self.replica.history.block(number)? {
            None => self.require_kept(number).map(|()| None),
            block => Ok(block),
        }
    }

    pub fn existing_number(&self, id: BlockId) -> Result<u64, RpcError> {
        let number = self.number_of(id)?.filter(|it| *it <= self.replica.head());
        number.ok_or_else(no_such_block)
    }
}

pub fn no_such_block() -> RpcError {
    Code::Refused.with("header not found")
}

/// What `read` makes of the state after the block `number`.
pub fn read_state<T>(
    replica: &Replica,
    number: u64,
    read: impl FnOnce(&dyn View) -> T,
) -> Result<T, RpcError> {
    replica.read(number, read).map_err(|oldest| {
        Code::Refused.with(format!(
            "historical state is not available for block {number}: the oldest here is {oldest}"
        ))
    })
}
