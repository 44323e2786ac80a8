//! The development accounts, whose keys anyone can derive from their names.

use crate::{
    app::{Hash, Rejection},
    crypto::{PublicKey, SecretKey},
};

/// Accounts for people. Generated load never touches them.
pub const PEOPLE: [&str; 8] =
    ["alice", "bob", "carol", "dave", "erin", "frank", "grace", "mallory"];
/// Accounts for generated load: `load0` and up.
pub const LOAD_ACCOUNTS: usize = 16;

pub fn account_names() -> impl Iterator<Item = String> {
    let load = (0..LOAD_ACCOUNTS).map(|index| format!("load{index}"));
    PEOPLE.into_iter().map(String::from).chain(load)
}

pub fn secret_of(name: &str) -> SecretKey {
    SecretKey::from_seed(*Hash::of("amp/ledger/account", name).as_bytes())
}

/// The key of a development account, or a key given in hex.
pub fn resolve(name: &str) -> Option<PublicKey> {
    let name = name.to_ascii_lowercase();
    let is_known = account_names().any(|known| known == name);
    if is_known { Some(secret_of(&name).public()) } else { name.parse().ok() }
}

pub fn unknown_account(field: &str, name: &str) -> Rejection {
    let name: String = name.chars().take(64).collect();
    let people = PEOPLE.join(", ");
    Rejection::new(format!("no account is named {name:?}; `{field}` may be {people}"))
}
