//! Each side says who it is, and proves it by signing both greetings.
//!
//! The link is not encrypted. What matters to safety is signed by its author; the handshake only
//! ties quotas and blame to a key, and keeps other chains and other versions out.

use amp::{
    codec,
    crypto::{Hash, PublicKey, Signature, Signed, Statement},
    types::NodeName,
};
use borsh::{BorshDeserialize, BorshSerialize};
use futures_util::StreamExt;
use tokio::{
    io::AsyncWriteExt,
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};

use super::frame;
use crate::{identity::Identity, limits};

/// From format 2 on, the sender's enrolment follows it in its frame.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
struct Greeting {
    /// The chain's format. It is first, so that every later version can read it.
    version: u32,
    chain: Hash,
    name: NodeName,
    key: PublicKey,
    nonce: [u8; 32],
}

#[derive(BorshSerialize)]
struct Proof {
    signer: Greeting,
    verifier: Greeting,
}

impl Statement for Proof {
    const DOMAIN: &'static str = "amp/handshake";
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("the peer hung up")]
    Closed,
    #[error("the peer did not finish the handshake in time")]
    TimedOut,
    #[error("malformed greeting: {0}")]
    Malformed(#[from] codec::DecodeError),
    #[error("the peer speaks wire version {theirs}, and this node speaks {ours}")]
    Version { theirs: u32, ours: u32 },
    #[error("the peer is on another chain, {0}")]
    Chain(Hash),
    #[error("the genesis does not admit this key as {0}")]
    Stranger(NodeName),
    #[error("the peer does not hold the key of {0}")]
    Impostor(NodeName),
}

/// An authenticated connection.
pub struct Link {
    pub peer: NodeName,
    pub key: PublicKey,
    pub reader: FramedRead<OwnedReadHalf, LengthDelimitedCodec>,
    pub writer: OwnedWriteHalf,
}

pub async fn handshake(stream: TcpStream, identity: &Identity) -> Result<Link, HandshakeError> {
    let exchange = tokio::time::timeout(limits::HANDSHAKE_TIME, exchange(stream, identity));
    exchange.await.unwrap_or(Err(HandshakeError::TimedOut))
}

async fn exchange(stream: TcpStream, identity: &Identity) -> Result<Link, HandshakeError> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.into_split();
    let mut reader = FramedRead::new(reader, frame::splitter(limits::HANDSHAKE_FRAME_BYTES));
    let genesis = identity.verifier.genesis();
    let (chain, mut nonce) = (genesis.chain_id, [0; 32]);
    getrandom::fill(&mut nonce).map_err(|cause| std::io::Error::other(cause.to_string()))?;
    let ours = Greeting {
        version: genesis.format.number(),
        chain,
        name: identity.name,
        key: identity.key.public(),
        nonce,
    };
    let greeting = match genesis.format.has_epochs() {
        true => frame::delimit(&(&ours, identity.enrolment)),
        false => frame::delimit(&ours),
    };
    writer.write_all(&greeting).await?;

    let bytes = reader.next().await.ok_or(HandshakeError::Closed)??;
    let version: u32 = codec::decode(bytes.get(..4).unwrap_or_default())?;
    if version != ours.version {
        return Err(HandshakeError::Version { theirs: version, ours: ours.version });
    }
    let (theirs, enrolment): (Greeting, Option<Signature>) = match genesis.format.has_epochs() {
        true => codec::decode(&bytes)?,
        false => (codec::decode(&bytes)?, None),
    };
    let (peer, key) = (theirs.name, theirs.key);
    if theirs.chain != chain {
        return Err(HandshakeError::Chain(theirs.chain));
    }
    if !genesis.admits(peer, &key, enrolment) || key == ours.key {
        return Err(HandshakeError::Stranger(peer));
    }
    let proof = identity.key.sign(&chain, Proof { signer: ours.clone(), verifier: theirs.clone() });
    writer.write_all(&frame::delimit(&proof.signature)).await?;

    let signature: Signature = codec::decode(&reader.next().await.ok_or(HandshakeError::Closed)??)?;
    let their_proof = Signed { statement: Proof { signer: theirs, verifier: ours }, signature };
    if !genesis.is_signed_by(&key, &their_proof) {
        return Err(HandshakeError::Impostor(peer));
    }
    reader.decoder_mut().set_max_frame_length(amp::limits::FRAME_BYTES);
    Ok(Link { peer, key, reader, writer })
}
