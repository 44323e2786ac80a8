//! Errors, with the codes that Ethereum's clients know.

use alloy_primitives::Bytes;
use amp::app::Json;
use serde_json::json;

use crate::{history::HistoryError, machine::Refusal, pool::PoolError, transaction::Invalid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Parse = -32700,
    InvalidRequest = -32600,
    NoSuchMethod = -32601,
    InvalidParams = -32602,
    Internal = -32603,
    /// geth's code for nearly all that goes wrong. Clients tell the causes apart by their words.
    Refused = -32000,
    LimitExceeded = -32005,
    Reverted = 3,
    Pruned = 4444,
}

#[derive(Debug)]
pub struct RpcError {
    code: Code,
    message: String,
    /// What a contract reverted with.
    pub data: Option<Bytes>,
}

impl Code {
    pub fn with(self, message: impl ToString) -> RpcError {
        RpcError { code: self, message: message.to_string(), data: None }
    }
}

impl RpcError {
    pub fn into_json(self) -> Json {
        let mut error = json!({"code": self.code as i32, "message": self.message});
        if let Some(data) = self.data {
            error["data"] = json!(data);
        }
        error
    }
}

impl From<HistoryError> for RpcError {
    fn from(cause: HistoryError) -> Self {
        Code::Internal.with(format!("the validator cannot read its blocks: {cause}"))
    }
}

impl From<Invalid> for RpcError {
    fn from(cause: Invalid) -> Self {
        Code::Refused.with(cause)
    }
}

impl From<Refusal> for RpcError {
    fn from(cause: Refusal) -> Self {
        Code::Refused.with(cause)
    }
}

impl From<PoolError> for RpcError {
    fn from(cause: PoolError) -> Self {
        Code::Refused.with(cause)
    }
}
