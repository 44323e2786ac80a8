//! HTTP calls to nodes and to a running orchestrator.

use std::time::Duration;

use amp::crypto::Hash;
use amp_nodes::{http::ErrorBody, node::Status};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    failure::Failure,
    rundir::{NodeEntry, RunDir},
};

/// A busy machine can keep a healthy node from answering for a long while.
const CALL_TIME: Duration = Duration::from_secs(30);
const STATUS_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{url} did not answer: {cause}")]
    Unanswered { url: String, cause: String },
    #[error("{cause}")]
    Refused { status: StatusCode, cause: String },
}

impl From<reqwest::Error> for CallError {
    fn from(error: reqwest::Error) -> Self {
        let causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        Self::Unanswered { url: error.url().map(ToString::to_string).unwrap_or_default(), cause }
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Refused { status: StatusCode::BAD_REQUEST, cause } => Self::Input(cause),
            CallError::Refused { status: StatusCode::CONFLICT, cause } => Self::Unmet(cause),
            other => Self::no_verdict(other),
        }
    }
}

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    token: String,
}

impl Client {
    pub fn new(token: String) -> Result<Self, Failure> {
        // A proxy from the environment would be handed the token, and could not reach loopback.
        let builder =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        // A server drops an idle connection after five seconds, and a request must not race that.
        let http = builder
            .pool_idle_timeout(Duration::from_secs(1))
            .build()
            .map_err(Failure::no_verdict)?;
        Ok(Self { http, token })
    }

    /// A client with the token of the testnet in `dir`.
    pub fn for_dir(dir: &RunDir) -> Result<Self, Failure> {
        Self::new(dir.token()?)
    }

    pub fn request(&self, method: Method, base: &str, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{base}{path}")).timeout(CALL_TIME)
    }

    pub fn authorized(
        &self,
        method: Method,
        base: &str,
        path: &str,
        body: &impl Serialize,
    ) -> RequestBuilder {
        self.request(method, base, path).bearer_auth(&self.token).json(body)
    }

    pub async fn get<T: DeserializeOwned>(&self, base: &str, path: &str) -> Result<T, CallError> {
        call(self.request(Method::GET, base, path)).await
    }

    /// The node's status, unless it is silent or something else has taken its port.
    pub async fn status(&self, node: &NodeEntry, chain: &Hash) -> Option<Status> {
        let request = self.request(Method::GET, &node.http, "/status").timeout(STATUS_TIME);
        call::<Status>(request)
            .await
            .ok()
            .filter(|it| it.name == node.name && it.chain_id == *chain)
    }
}

pub async fn call<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, CallError> {
    let response = request.send().await?;
    let status = response.status();
    if status.is_success() {
        return Ok(response.json().await?);
    }
    let cause =
        response.json::<ErrorBody>().await.map_or_else(|_| status.to_string(), |body| body.error);
    Err(CallError::Refused { status, cause })
}
