//! HTTP calls to nodes and to a running orchestrator.
//!
//! Every deadline here is on the [running clock](running_clock).

mod stopped;

use std::time::Duration;

use amp::crypto::Hash;
use amp_nodes::{http::ErrorBody, node::Status};
use reqwest::{Method, Request, RequestBuilder, StatusCode};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
pub use stopped::is_stopped;

use super::running_clock;
use crate::{
    failure::Failure,
    rundir::{NodeEntry, RunDir},
};

/// A busy machine can keep a healthy node from answering for a long while.
const CALL_TIME: Duration = Duration::from_secs(30);
/// How long someone who looks at the cluster waits for a node.
const STATUS_TIME: Duration = Duration::from_secs(2);
/// The orchestrator may itself wait for a node.
pub const OVERVIEW_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{url} did not answer: {cause}")]
    Unanswered { url: String, cause: String },
    /// The request may yet be read, and acted on.
    #[error("{url} did not answer within {}", humantime::format_duration(*.limit))]
    TimedOut { url: String, limit: Duration },
    #[error("process {pid} is stopped; `kill -CONT {pid}` continues it")]
    Stopped { pid: u32 },
    #[error("{cause}")]
    Refused { status: StatusCode, cause: String },
}

impl CallError {
    /// Whether the other end is there, and says nothing.
    pub fn is_silence(&self) -> bool {
        matches!(self, Self::TimedOut { .. } | Self::Stopped { .. })
    }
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
        self.status_within(node, chain, STATUS_TIME).await.ok()
    }

    pub async fn status_within(
        &self,
        node: &NodeEntry,
        chain: &Hash,
        limit: Duration,
    ) -> Result<Status, CallError> {
        let request = self.request(Method::GET, &node.http, "/status").timeout(limit);
        let status: Status = call_process(request, node.pid).await?;
        if status.name == node.name && status.chain_id == *chain {
            return Ok(status);
        }
        Err(CallError::Unanswered { url: node.http.clone(), cause: "another node did".into() })
    }

    /// The orchestrator's `GET /status`, unless none runs in `dir` or it is silent.
    pub async fn overview(&self, dir: &RunDir) -> Option<Value> {
        let orchestrator = dir.cluster().ok().filter(|_| dir.has_orchestrator())?.orchestrator;
        let request = self.request(Method::GET, &orchestrator.http, "/status");
        call_process(request.timeout(OVERVIEW_TIME), orchestrator.pid).await.ok()
    }
}

/// Like [`call`], for a server whose process is known. It does not wait for one that is stopped,
/// and does not leave a request for it to find when it wakes.
pub async fn call_process<T: DeserializeOwned>(
    request: RequestBuilder,
    pid: Option<u32>,
) -> Result<T, CallError> {
    let Some(pid) = pid else { return call(request).await };
    let answer = async {
        stopped::until_running(pid).await;
        call(request).await
    };
    tokio::select! {
        answer = answer => answer,
        () = stopped::until_left_stopped(pid) => Err(CallError::Stopped { pid }),
    }
}

pub async fn call<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, CallError> {
    let (http, request) = request.build_split();
    let mut request = request?;
    let limit = request.timeout_mut().take().unwrap_or(CALL_TIME);
    let url = request.url().to_string();
    let answer = running_clock::timeout(limit, send_across_stops(&http, request)).await;
    answer.unwrap_or(Err(CallError::TimedOut { url, limit }))
}

/// A server's own deadlines run out while the machine sleeps, and it then drops or refuses a
/// request that was on its way. Such a request is sent again, if that can do no harm.
async fn send_across_stops<T: DeserializeOwned>(
    http: &reqwest::Client,
    request: Request,
) -> Result<T, CallError> {
    let (spare, began) = (request.try_clone(), running_clock::now());
    let answer = send(http, request).await;
    let Some(spare) = spare.filter(|_| running_clock::was_stopped_since(began)) else {
        return answer;
    };
    match answer {
        Err(CallError::Refused { status: StatusCode::REQUEST_TIMEOUT, .. }) => {}
        Err(CallError::Unanswered { .. }) if spare.method().is_idempotent() => {}
        answer => return answer,
    }
    send(http, spare).await
}

async fn send<T: DeserializeOwned>(
    http: &reqwest::Client,
    request: Request,
) -> Result<T, CallError> {
    let response = http.execute(request).await?;
    let status = response.status();
    if status.is_success() {
        return Ok(response.json().await?);
    }
    let cause =
        response.json::<ErrorBody>().await.map_or_else(|_| status.to_string(), |body| body.error);
    Err(CallError::Refused { status, cause })
}
