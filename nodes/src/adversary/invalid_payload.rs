//! A proposer that signs payloads which validPayload must turn down.

use std::slice;

use amp::{
    app::{self, SealKey},
    effect::Refusal,
    gossip::Message,
    limits,
    types::{Payload, Role, SealMode, Transaction},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: &[
        "no-gas",
        "oversized",
        "empty",
        "truncated",
        "wrong-gas",
        "bad-signature",
        "bad-seal",
        "unsealed",
    ],
    provokes: Some(Refusal::InvalidPayload),
    rewrites_payloads: true,
    ..Spec::new("invalid-payload", Role::Proposer, |options| {
        Box::new(Invalid(options.how.clone().unwrap_or_default()))
    })
};

/// The variants do not rotate, because the first invalid payload gets its proposer blocked.
struct Invalid(String);

/// `transaction` sealed, with the last bit of its ciphertext flipped.
fn spoil_seal(transaction: &Transaction, context: &AdversaryContext) -> Option<Transaction> {
    let sealed = app::seal(transaction, &SealKey::of(context.genesis())?, [0; 32]).ok()?;
    let mut body = sealed.body.to_vec();
    *body.last_mut()? ^= 1;
    Some(Transaction::new(0, 0, sealed.expiry, body))
}

impl Adversary for Invalid {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Message::Payload(payload) = &outgoing.message else { return context.forward(outgoing) };
        let mut transaction = context.transaction(0, context.position.0 + 1);
        let Transaction { priority_fee: fee, gas, expiry, body, .. } = transaction.clone();
        let if_refused = |fee: u64, gas: u64| {
            let (app, changed) =
                (&context.identity.app, Transaction::new(fee, gas, expiry, body.clone()));
            // The ledger is not asked, or a check that it had lost would never be put to the test.
            let is_refused = app.name() == "ledger"
                || app.validate(&context.genesis().chain_id, slice::from_ref(&changed)).is_err();
            is_refused.then_some(changed)
        };
        let is_required = context.genesis().seal_mode() == Some(SealMode::Required);
        match self.0.as_str() {
            "empty" | "truncated" => {}
            "unsealed" if is_required => {}
            "bad-seal" if let Some(spoiled) = spoil_seal(&transaction, context) => {
                transaction = spoiled
            }
            "oversized" => transaction.body = vec![0; limits::TRANSACTION_BYTES + 1].into(),
            "wrong-gas" if let Some(it) = if_refused(fee, gas.saturating_sub(1)) => {
                transaction = it
            }
            "bad-signature" if let Some(it) = if_refused(fee.wrapping_add(1), gas) => {
                transaction = it
            }
            // No application may take a transaction that needs no gas.
            _ => transaction.gas = 0,
        }
        let mut body = Transaction::join_all(&[transaction.clone(), transaction]);
        match self.0.as_str() {
            "empty" => body.clear(),
            "truncated" => body.truncate(body.len() - 1),
            _ => {}
        }
        let mut invalid = Message::Payload(Payload { header: payload.header.clone(), body });
        invalid.sign_again(&context.author());
        context.send_byzantine(outgoing.to, invalid);
    }
}
