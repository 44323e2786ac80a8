//! The accounts whose keys everyone knows: ten for developers, and those of the generated load.

use std::sync::LazyLock;

use alloy_primitives::{Address, B256, b256, keccak256};

use crate::keys::Key;

pub const MNEMONIC: &str = "test test test test test test test test test test test junk";
/// There are enough that each waits for its transaction before it sends another, at most loads.
pub const LOAD_ACCOUNTS: usize = 256;

/// What [`MNEMONIC`] gives at m/44'/60'/0'/0/0 to 9.
const DEVELOPERS_SECRETS: [B256; 10] = [
    b256!("ac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80"),
    b256!("59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d"),
    b256!("5de4111afa1a4b94908f83103eb1f1706367c2e68ca870fc3fb9a804cdab365a"),
    b256!("7c852118294e51e653712a81e05800f419141751be58f605c371e15141b007a6"),
    b256!("47e179ec197488593b187f80a00eb0da91f1b9d0b13f8733639f19c30a34926a"),
    b256!("8b3a350cf5c34c9194ca85829a2df0ec3153be0318b5e2d3348e872092edffba"),
    b256!("92db14e403b83dfe3df233f83dfa3a0d7096f21ca9b0d6d6b8d88b2b4ec1564e"),
    b256!("4bbbf85ce3377467afe5d46f804f221813b2bb87f24d81f60f1fcdbf7cbf4356"),
    b256!("dbda1821b80551c9d65939329250298aa3472ba22feea921c0cf5d620ea67b97"),
    b256!("2a871d0798f97d79848a013d4936a73bf4cc922c825d33c1cf7073dff6d409c6"),
];

pub static DEVELOPERS: LazyLock<Vec<Key>> =
    LazyLock::new(|| DEVELOPERS_SECRETS.into_iter().map(Key::new).collect());
pub static LOAD: LazyLock<Vec<Key>> = LazyLock::new(|| {
    (0..LOAD_ACCOUNTS).map(|number| Key::new(keccak256(format!("amp/evm/load{number}")))).collect()
});

pub fn key_of(address: Address) -> Option<&'static Key> {
    DEVELOPERS.iter().chain(&*LOAD).find(|key| key.address == address)
}

/// `dev0` to `dev9`, or `load0` and on.
pub fn key_named(name: &str) -> Option<&'static Key> {
    let among = |prefix: &str, keys: &'static [Key]| -> Option<&'static Key> {
        keys.get(name.strip_prefix(prefix)?.parse::<usize>().ok()?)
    };
    among("dev", &DEVELOPERS).or_else(|| among("load", &LOAD))
}
