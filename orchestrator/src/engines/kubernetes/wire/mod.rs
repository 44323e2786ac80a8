//! What passes between the orchestrator and the agent in a pod.
//!
//! ```text
//! Request, and its answer     one channel each      this file
//! channels                    many over one stream  mux.rs
//! a stream that never breaks  over any number of    tether.rs
//! `kubectl exec`s             that do
//! ```

pub mod mux;
pub mod tether;

use std::{io, time::Duration};

use amp::{
    crypto::Hash,
    types::{Genesis, NodeName},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    engines::live::{HomeSettings, Urls},
    spec::{load::Target, release::Release},
};

/// It changes with anything in this folder that an older agent would misread.
pub const VERSION: u32 = 1;
/// The longest message is a list of timed transactions.
pub const MESSAGE_BYTES: usize = 32 * 1024 * 1024;

/// What each side says first on a new `kubectl exec`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Greeting {
    pub version: u32,
    /// Names the tether. An agent has one at a time, and a new one ends all that the last began.
    pub session: u64,
    pub is_new: bool,
    /// The bytes of that tether which this side has got.
    pub received: u64,
}

/// The first message on a channel. The next is an [`Answer`], of `()` unless it says otherwise.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answers with the time by the agent's running clock.
    Ping,
    /// After the answer, the channel is a connection to the node's HTTP server.
    Connect,
    Rehearse(Box<NodeStart>),
    /// Kills the node if it runs. Its `Exit` follows the answer, once it has ended.
    Start(Box<NodeStart>),
    Signal(i32),
    /// Kills the node, and answers when it is gone.
    Halt,
    Wipe,
    /// Answers with the files of each log of a stage.
    List {
        stage: usize,
    },
    /// Answers with the offset from which the file differs from `copy`. Its bytes follow.
    Download {
        file: FileLength,
        copy: Fingerprint,
    },
    /// The file's bytes come before the answer.
    Upload {
        name: String,
    },
    StartLoad {
        genesis: Box<Genesis>,
        block_time: Duration,
    },
    Aim(Target, Urls),
    /// Answers with the `Samples`.
    TakeSamples,
    /// Answers with transactions by proposer.
    Acknowledged,
    /// Answers with transactions.
    TakeAcknowledged(NodeName),
}

pub type Answer<T> = Result<T, String>;

#[derive(Serialize, Deserialize)]
pub struct NodeStart {
    pub settings: HomeSettings,
    pub release: Release,
    pub log_format: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FileLength {
    pub name: String,
    pub length: u64,
}

/// Digests of stretches of a file that follow each other, the first of which begins at `start`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Fingerprint {
    pub start: u64,
    /// The length of each, and its digest.
    pub stretches: Vec<(u32, Hash)>,
}

pub async fn send_bytes(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    to.write_all(&[&(bytes.len() as u32).to_be_bytes(), bytes].concat()).await?;
    to.flush().await
}

/// It reads nothing past the message.
pub async fn receive_bytes(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = from.read_u32().await? as usize;
    if length > MESSAGE_BYTES {
        return Err(io::Error::other(format!("a message of {length} bytes is over the limit")));
    }
    let mut bytes: Vec<u8> = vec![0; length];
    from.read_exact(&mut bytes).await.map(|_| bytes)
}

pub async fn send(to: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    send_bytes(to, &serde_json::to_vec(message)?).await
}

pub async fn receive<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    Ok(serde_json::from_slice(&receive_bytes(from).await?)?)
}

/// Joins a client to a server, until the server has said all that it will.
pub async fn splice(client: impl AsyncRead + AsyncWrite, server: impl AsyncRead + AsyncWrite) {
    let (mut from_client, mut to_client) = tokio::io::split(client);
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let requests = async {
        // A server may answer a request that it has refused to read.
        let _ = tokio::io::copy(&mut from_client, &mut to_server).await;
        let _ = to_server.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        () = requests => {}
        _ = tokio::io::copy(&mut from_server, &mut to_client) => drop(to_client.shutdown().await),
    }
}
