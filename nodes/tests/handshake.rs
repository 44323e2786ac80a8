//! The handshake, against a peer on loopback that gets one thing wrong.

use std::sync::Arc;

use amp::{
    crypto::{Hash, SecretKey},
    types::{Format, NodeName},
    verifier::Verifier,
};
use amp_nodes::{
    home::Home,
    identity::Identity,
    limits::HANDSHAKE_FRAME_BYTES,
    net::{frame::delimit, handshake::handshake},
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
    let identity = Identity { name: v0, key: own.clone(), enrolment: None, verifier, app };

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
        (greet(2, chain, v1, &other), "speaks wire version"),
        (greet(1, Hash::ZERO, v1, &other), "on another chain"),
        (greet(1, chain, v1, &stranger), "does not admit this key as v1"),
        (greet(1, chain, v0, &own), "does not admit this key as v0"),
        (greet(1, chain, v1, &other), "does not hold the key of v1"),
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

#[tokio::test]
async fn a_validator_that_is_not_in_the_genesis_needs_the_operators_word_for_its_name_and_key() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../orchestrator/tests/fixtures/format-1");
    let mut genesis = Home(fixture.into()).genesis().unwrap();
    let [own, new, operator] = [0, 1, 2].map(|seed| SecretKey::from_seed([seed; 32]));
    genesis.validators.members[0].key = own.public();
    (genesis.format, genesis.operator) = (Format::TWO, Some(operator.public()));
    let [v0, v8, v9] = [0, 8, 9].map(NodeName::validator);
    let enrol = |by: &SecretKey, name, key: &SecretKey| {
        Some(by.sign(&genesis.chain_id, genesis.enrolment_of(name, key.public())?).signature)
    };
    let (verifier, app) = (Verifier::new(Arc::new(genesis.clone())), amp::app::bundled().remove(0));
    let old = Identity { name: v0, key: own.clone(), enrolment: None, verifier, app };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for (enrolment, is_admitted) in [
        (enrol(&operator, v9, &new), true),
        (None, false),
        (enrol(&new, v9, &new), false),
        (enrol(&operator, v8, &new), false),
        (enrol(&operator, v9, &own), false),
    ] {
        let joiner = Identity { name: v9, key: new.clone(), enrolment, ..old.clone() };
        let dialled = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accepted = listener.accept().await.unwrap().0;
        let (ours, _) = tokio::join!(handshake(accepted, &old), handshake(dialled, &joiner));
        let refusal = (!is_admitted).then_some("the genesis does not admit this key as v9".into());
        assert_eq!(ours.err().map(|cause| cause.to_string()), refusal);
    }
}
