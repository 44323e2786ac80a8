//! Transactions that stay sealed until their order is decided. **This cryptography is unaudited.**
//!
//! The scheme is TDH2, from "Securing Threshold Cryptosystems against Chosen Ciphertext Attack" by
//! Shoup and Gennaro, on ristretto255. `docs/sealed.md` gives its bytes.
//!
//! | File | Who | Does |
//! |---|---|---|
//! | [`dealing`] | The operator | Splits the chain's key over a validator set |
//! | [`cipher`] | A client | Seals a transaction, with a proof that anyone can check |
//! | [`shares`] | A validator | Makes its shares of a batch, and verifies and combines others' |
//!
//! Nothing here says when a share may be released. That is in `validator/opening/`.

mod cipher;
mod dealing;
mod group;
mod job;
mod shares;

pub use self::{
    cipher::{
        SealError, SealKey, apply_stream, check, ciphertext_of, is_sealed, open, plaintext_of,
        sealed_size,
    },
    dealing::{Committee, Dealer, DealingError, Holder, check_dealing, key_share_counts},
    job::{OpeningJob, OpeningResult},
    shares::Decoded,
};
use crate::{
    crypto::Point,
    limits,
    types::{Height, Payload, Status, Transaction},
};

/// Why a transaction with this expiry cannot run at `height`, if it cannot.
pub fn lifetime_bar(expiry: Height, height: Height) -> Option<Status> {
    match expiry.checked_sub(height) {
        None => Some(Status::Expired),
        Some(left) if left > limits::TRANSACTION_LIFETIME_HEIGHTS => Some(Status::Premature),
        Some(_) => None,
    }
}

/// The first point of each ciphertext in `payload` that is opened if `height` orders it.
///
/// One that cannot run stays sealed, or its sender's next try could be read in advance.
pub fn ciphertexts_in(payload: &Payload, height: Height) -> impl Iterator<Item = Point> {
    Transaction::gasless_in(&payload.body)
        .filter(move |(_, expiry, _)| lifetime_bar(*expiry, height).is_none())
        .filter_map(|(fee, _, body)| cipher::first_point(fee, body))
}

#[cfg(test)]
mod tests;
