//! Filters that clients install, and then poll for what is new.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Instant, SystemTime},
};

use alloy_primitives::U128;
use amp::app::Json;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    Answer,
    error::{Code, RpcError},
    logs::{Query, too_many},
    request::{BlockId, Request},
    views::quantity,
};
use crate::limits;

pub struct Filters {
    /// Each filter, and when it was last used. Its own lock is held while it is polled.
    installed: HashMap<U128, (Arc<Mutex<Filter>>, Instant)>,
    last_id: U128,
}

enum Filter {
    /// `next` is the first block that the client has not been told of.
    Logs {
        query: Query,
        next: u64,
        last: u64,
    },
    Blocks {
        next: u64,
    },
    /// How many transactions the pool had taken at the last poll.
    Pending {
        seen: u64,
    },
}

impl Filters {
    /// The ids begin at the time, so that one from before a restart names nobody else's filter.
    pub fn new() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { installed: HashMap::new(), last_id: U128::from(now.as_nanos()) }
    }

    fn drop_unused(&mut self) {
        self.installed.retain(|_, (_, used)| used.elapsed() < limits::FILTER_TIME);
    }

    fn install(&mut self, filter: Filter) -> Answer {
        self.drop_unused();
        if self.installed.len() >= limits::FILTERS {
            let cause = format!("limit exceeded: {} filters are installed", limits::FILTERS);
            return Err(Code::LimitExceeded.with(cause));
        }
        self.last_id += U128::ONE;
        self.installed.insert(self.last_id, (Arc::new(filter.into()), Instant::now()));
        Ok(quantity(self.last_id.to::<u128>()))
    }

    fn get(&mut self, id: U128) -> Result<Arc<Mutex<Filter>>, RpcError> {
        self.drop_unused();
        let (filter, used) = self.installed.get_mut(&id).ok_or_else(not_found)?;
        *used = Instant::now();
        Ok(filter.clone())
    }
}

fn not_found() -> RpcError {
    Code::Refused.with("filter not found")
}

/// As under geth, its changes are those from now on, even if it begins earlier.
pub fn for_logs(request: &Request, filters: &Mutex<Filters>) -> Answer {
    let query = Query::read(request)?;
    let [first, last] = query.bounds(request)?;
    let (next, last) =
        (first.unwrap_or(0).max(request.replica.head() + 1), last.unwrap_or(u64::MAX));
    filters.lock().install(Filter::Logs { query, next, last })
}

pub fn for_blocks(request: &Request, filters: &Mutex<Filters>) -> Answer {
    filters.lock().install(Filter::Blocks { next: request.replica.head() + 1 })
}

pub fn for_pending(request: &Request, filters: &Mutex<Filters>) -> Answer {
    let (_, seen) = request.replica.pool.lock().arrivals_after(u64::MAX);
    filters.lock().install(Filter::Pending { seen })
}

pub fn uninstall(request: &Request, filters: &Mutex<Filters>) -> Answer {
    Ok(json!(filters.lock().installed.remove(&request.required::<U128>(0)?).is_some()))
}

pub fn all_logs(request: &Request, filters: &Mutex<Filters>) -> Answer {
    let filter = filters.lock().get(request.required(0)?)?;
    match &*filter.lock() {
        Filter::Logs { query, .. } => query.answer(request),
        _ => Err(not_found()),
    }
}

/// What does not fit one answer comes in the next. What is lost is reported once, as an error.
pub fn changes(request: &Request, filters: &Mutex<Filters>) -> Answer {
    let filter = filters.lock().get(request.required(0)?)?;
    let (mut filter, head) = (filter.lock(), request.replica.head());
    if let Filter::Logs { next, .. } | Filter::Blocks { next } = &mut *filter
        && let Err(pruned) = request.require_kept(*next)
    {
        *next = request.replica.history.oldest()?;
        return Err(pruned);
    }
    match &mut *filter {
        Filter::Logs { query, next, last } => {
            let end = head.min(*last).min(next.saturating_add(limits::LOG_RANGE_BLOCKS - 1));
            let (logs, rest) = query.collect(*next..=end, request)?;
            if let Some(block) = rest.filter(|_| logs.is_empty()) {
                *next = block + 1;
                return Err(too_many(block));
            }
            // One that has passed its last block keeps up with the head, so that it is never pruned.
            *next = rest.unwrap_or(if end == *last { head } else { end } + 1).max(*next);
            Ok(logs.into())
        }
        Filter::Blocks { next } => {
            let hash = |number: u64| match request.replica.recent_hash(number) {
                Some(hash) => Ok(json!(hash)),
                None => Ok(json!(request.block(BlockId::Number(number))?.map(|it| it.hash))),
            };
            let hashes = (*next..=head).take(limits::FILTER_HASHES).map(hash);
            let hashes: Vec<Json> = hashes.collect::<Result<_, RpcError>>()?;
            *next += hashes.len() as u64;
            Ok(hashes.into())
        }
        Filter::Pending { seen } => {
            let (hashes, arrived) = request.replica.pool.lock().arrivals_after(*seen);
            *seen = arrived;
            Ok(json!(hashes))
        }
    }
}
