//! The handshake, against a peer on loopback that gets one thing wrong.

use std::sync::Arc;

use amp::{
    crypto::{Hash, SecretKey},
    types::NodeName,
    verifier::Verifier,
};
use amp_nodes::{
    home::Home,
    identity::Identity,
    limits::HANDSHAKE_FRAME_BYTES,
    net::{
        frame::delimit,
        handshake::{WIRE_VERSION, handshake},
    },
};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
};

#[tokio::test]
async fn a_handshake_refuses_each_flaw_by_name() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../orchestrator/tests/fixtures/format-1");
    let mut genesis = Home(fixture.into()).genesis().unwrap();
    let [own, other, stranger] = [0, 1, 2].map(|seed| SecretKey::from_seed([seed; 32]));
    genesis.validators.members[0].key = own.public();
    genesis.validators.members[1].key = other.public();
    let (chain, [v0, v1]) = (genesis.chain_id, [0, 1].map(NodeName::validator));
    let (verifier, app) = (Verifier::new(Arc::new(genesis)), amp::app::bundled().remove(0));
    let identity = Identity { name: v0, key: own.clone(), verifier, app };

    // The proof that follows each greeting is a signature on something else.
    let greet = |version: u32, chain: Hash, name: NodeName, key: &SecretKey| {
        let greeting = delimit(&(version, chain, name, key.public(), [0_u8; 32]));
        [greeting, delimit(&key.sign_digest(&chain))].concat()
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let connect = async || {
        let peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (peer, listener.accept().await.unwrap().0)
    };
    for (bytes, cause) in [
        (greet(WIRE_VERSION + 1, chain, v1, &other), "speaks wire version"),
        (greet(WIRE_VERSION, Hash::ZERO, v1, &other), "on another chain"),
        (greet(WIRE_VERSION, chain, v1, &stranger), "does not admit this key as v1"),
        (greet(WIRE_VERSION, chain, v0, &own), "does not admit this key as v0"),
        (greet(WIRE_VERSION, chain, v1, &other), "does not hold the key of v1"),
        (delimit(&vec![0_u8; HANDSHAKE_FRAME_BYTES]).to_vec(), "too big"),
    ] {
        let (mut peer, stream) = connect().await;
        peer.write_all(&bytes).await.unwrap();
        let error = handshake(stream, &identity).await.err().expect(cause).to_string();
        assert!(error.contains(cause), "{error}");
    }

    let ((peer, stream), honest) =
        (connect().await, Identity { name: v1, key: other, ..identity.clone() });
    let (ours, theirs) = tokio::join!(handshake(stream, &identity), handshake(peer, &honest));
    assert_eq!((ours.unwrap().peer, theirs.unwrap().peer), (v1, v0));
}
