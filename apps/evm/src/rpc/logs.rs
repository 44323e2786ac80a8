//! The search for logs.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256, Bloom, BloomInput, Log};
use amp::app::Json;
use serde::{Deserialize, Deserializer, de};

use super::{
    Answer,
    error::{Code, RpcError},
    request::{BlockId, Request, no_such_block},
    views::{entries, log_bytes},
};
use crate::limits;

/// One value, a list of them, or `null`. With no value, any will do.
#[derive(Debug)]
struct Choices<T>(Vec<T>);

impl<T> Default for Choices<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: de::DeserializeOwned> Deserialize<'de> for Choices<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let all: Vec<Json> = match Json::deserialize(input)? {
            Json::Array(all) => all,
            one => vec![one],
        };
        if all.len() > limits::FILTER_TERMS {
            return Err(de::Error::custom(format!(
                "a list has at most {} choices",
                limits::FILTER_TERMS
            )));
        } else if all.contains(&Json::Null) {
            return Ok(Self::default());
        }
        all.iter()
            .map(T::deserialize)
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(de::Error::custom)
    }
}

impl<T: PartialEq + AsRef<[u8]>> Choices<T> {
    fn allow(&self, value: &T) -> bool {
        self.0.is_empty() || self.0.contains(value)
    }

    /// For each choice, the bits that it sets in a bloom.
    fn bits(&self) -> Vec<Bloom> {
        self.0.iter().map(|it| Bloom::from(BloomInput::Raw(it.as_ref()))).collect()
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Query {
    from_block: Option<BlockId>,
    to_block: Option<BlockId>,
    block_hash: Option<B256>,
    #[serde(default)]
    address: Choices<Address>,
    topics: Option<Vec<Choices<B256>>>,
}

impl Query {
    pub fn read(request: &Request) -> Result<Self, RpcError> {
        let this: Self = request.required(0)?;
        let cause = match this.block_hash {
            Some(_) if this.from_block.or(this.to_block).is_some() => {
                "cannot specify both blockHash and fromBlock or toBlock"
            }
            _ if this.topics().len() > 4 => "a log has at most 4 topics",
            _ => return Ok(this),
        };
        Err(Code::InvalidParams.with(cause))
    }

    fn topics(&self) -> &[Choices<B256>] {
        self.topics.as_deref().unwrap_or_default()
    }

    /// Its first and last block. `None` stands for whichever is the latest.
    pub fn bounds(&self, request: &Request) -> Result<[Option<u64>; 2], RpcError> {
        let bound = |id: Option<BlockId>| match self.block_hash.map(BlockId::Hash).or(id) {
            None | Some(BlockId::Latest | BlockId::Pending) => Ok(None),
            Some(id) => request.number_of(id)?.ok_or_else(no_such_block).map(Some),
        };
        match [bound(self.from_block)?, bound(self.to_block)?] {
            [Some(first), Some(last)] if first > last => {
                Err(Code::InvalidParams
                    .with("invalid block range params: fromBlock is after toBlock"))
            }
            bounds => Ok(bounds),
        }
    }

    fn matches(&self, log: &Log) -> bool {
        self.address.allow(&log.address)
            && self.topics().len() <= log.topics().len()
            && self.topics().iter().zip(log.topics()).all(|(choices, topic)| choices.allow(topic))
    }

    /// The logs of as many blocks of `range` as the limits allow, and the first block that is left.
    pub fn collect(
        &self,
        range: RangeInclusive<u64>,
        request: &Request,
    ) -> Result<(Vec<Json>, Option<u64>), RpcError> {
        let mut terms: Vec<Vec<Bloom>> = self.topics().iter().map(Choices::bits).collect();
        terms.push(self.address.bits());
        terms.retain(|choices| !choices.is_empty());
        let may_match =
            |bloom: &Bloom| terms.iter().all(|it| it.iter().any(|it| bloom.contains(it)));
        let (first, numbers) = (*range.start(), request.replica.history.search(range, may_match)?);
        request.require_kept(first)?;
        let (mut logs, mut bytes): (Vec<Json>, usize) = (Vec::new(), 0);
        for number in numbers {
            request.budget.check()?;
            let Some(block) = request.block(BlockId::Number(number))? else { break };
            let before = logs.len();
            for entry in entries(&block) {
                let all = entry.included.logs.iter().enumerate();
                for (index, log) in all.filter(|(_, log)| self.matches(log)) {
                    bytes += log_bytes(log);
                    if logs.len() == limits::LOG_RESULTS || bytes > limits::ANSWER_BYTES {
                        logs.truncate(before);
                        return Ok((logs, Some(number)));
                    }
                    logs.push(entry.log(index));
                }
            }
        }
        Ok((logs, None))
    }

    /// All of its logs, or an error.
    pub fn answer(&self, request: &Request) -> Answer {
        let (bounds, most) = (self.bounds(request)?, limits::LOG_RANGE_BLOCKS);
        let head = request.replica.head();
        let [first, last] = bounds.map(|it| it.unwrap_or(head));
        if last.saturating_sub(first) >= most {
            let cause = format!("block range is too wide: query exceeds max block range {most}");
            return Err(Code::LimitExceeded.with(cause));
        }
        // The client may have heard of a later block from another validator, and must not take
        // this one's silence for that block's lack of logs.
        if last > head {
            let cause = format!("block range extends beyond current head block, which is {head}");
            return Err(Code::InvalidParams.with(cause));
        }
        match self.collect(first..=last, request)? {
            (logs, None) => Ok(logs.into()),
            (_, Some(next)) => Err(too_many(next)),
        }
    }
}

pub fn too_many(block: u64) -> RpcError {
    let (count, bytes) = (limits::LOG_RESULTS, limits::ANSWER_BYTES);
    Code::LimitExceeded.with(format!(
        "query returned more than {count} results or {bytes} bytes, by block {block:#x}"
    ))
}

pub fn search(request: &Request) -> Answer {
    Query::read(request)?.answer(request)
}
