//! The auditor's own check of one Ed25519 signature.

use amp::crypto::{Hash, PublicKey, Signature};
use ed25519_dalek::VerifyingKey;

pub fn expand(key: &PublicKey) -> Option<VerifyingKey> {
    VerifyingKey::from_bytes(key.as_bytes()).ok()
}

pub fn verifies(key: &VerifyingKey, digest: &Hash, signature: &Signature) -> bool {
    let signature = ed25519_dalek::Signature::from_bytes(signature.as_bytes());
    key.verify_strict(digest.as_bytes(), &signature).is_ok()
}
