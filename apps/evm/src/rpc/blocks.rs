//! The methods that read blocks, transactions and receipts. What is not there is `null`.

use alloy_primitives::{B256, U64};
use amp::app::Json;
use serde_json::json;

use super::{
    Answer,
    request::Request,
    views::{self, Entry, entries, quantity},
};
use crate::block::Block;

fn in_block(request: &Request, view: impl FnOnce(&Block) -> Answer) -> Answer {
    request.block(request.required(0)?)?.map_or(Ok(Json::Null), |block| view(&block))
}

/// What `view` makes of the transaction whose hash is the first parameter, if it has run.
fn once_included(request: &Request, view: impl FnOnce(Entry) -> Answer) -> Answer {
    let hash: B256 = request.required(0)?;
    let block = request.replica.history.find(&hash, request.replica.head())?;
    let entry = block.as_ref().and_then(|block| entries(block).find(|it| it.included.hash == hash));
    entry.map_or(Ok(Json::Null), view)
}

pub fn block(request: &Request) -> Answer {
    let is_full: bool = request.optional(1)?.unwrap_or(false);
    in_block(request, |block| views::block(block, is_full))
}

pub fn transaction_count(request: &Request) -> Answer {
    in_block(request, |block| Ok(quantity(block.transactions.len())))
}

pub fn uncle_count(request: &Request) -> Answer {
    in_block(request, |_| Ok(quantity(0)))
}

pub fn transaction_at(request: &Request) -> Answer {
    let index: usize = request.required::<U64>(1)?.saturating_to();
    in_block(request, |block| {
        entries(block).nth(index).map_or(Ok(Json::Null), |it| it.transaction())
    })
}

pub fn receipts(request: &Request) -> Answer {
    in_block(request, |block| {
        views::require_room(block, |it| it.logs.iter().map(views::log_bytes).sum())?;
        entries(block).map(|it| it.receipt()).collect()
    })
}

pub fn receipt(request: &Request) -> Answer {
    once_included(request, |entry| entry.receipt())
}

/// The pool is asked first, since a transaction goes from there to a block.
pub fn transaction(request: &Request) -> Answer {
    let pending = request.replica.pool.lock().get(&request.required(0)?);
    match (once_included(request, |entry| entry.transaction())?, pending) {
        (Json::Null, Some((signed, sender))) => Ok(views::pending(&signed.fields, sender)),
        (view, _) => Ok(view),
    }
}

pub fn raw_transaction(request: &Request) -> Answer {
    let pending = request.replica.pool.lock().get(&request.required(0)?);
    match pending {
        Some((signed, _)) => Ok(json!(signed.bytes)),
        None => once_included(request, |entry| Ok(json!(entry.included.bytes))),
    }
}
