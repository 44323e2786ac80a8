//! What a client does that seals a transaction: it composes it, since no proposer may.

use amp::{
    app::{self, Application, Hash, Json, SealKey, Transaction},
    types::{Genesis, Height},
};
use amp_nodes::intake::{Intake, IntakeError};

/// The ciphertext of what `request` describes, and the hash of what is inside.
///
/// A `raw` transaction is sealed whether or not the application would take it.
pub fn compose_sealed(
    (app, genesis): (&dyn Application, &Genesis),
    request: &Json,
    decided: Option<Height>,
    (nonce, randomness): (u64, [u8; 32]),
) -> Result<(Transaction, Hash), IntakeError> {
    let key = SealKey::of(genesis);
    let key = key.ok_or_else(|| IntakeError::Invalid("this chain has no sealing key".into()))?;
    let intake = Intake { app, chain: genesis.chain_id, seal_mode: None, decided };
    let content = intake.compose(request, nonce)?;
    if request.get("raw").is_none() {
        intake.check(std::slice::from_ref(&content))?;
    }
    let sealed = app::seal(&content, &key, randomness);
    Ok((sealed.map_err(|cause| IntakeError::Invalid(cause.to_string()))?, content.hash()))
}

/// A nonce and the randomness of a seal, from the operating system.
pub fn fresh_randomness() -> Result<(u64, [u8; 32]), getrandom::Error> {
    let mut randomness = [0; 32];
    getrandom::fill(&mut randomness)?;
    Ok((getrandom::u64()?, randomness))
}
