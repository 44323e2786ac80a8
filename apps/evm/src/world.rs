//! Accounts and their storage, and changes to them.

use std::collections::HashMap;

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use revm::bytecode::Bytecode;

/// A contract, and a place in its storage.
pub type Slot = (Address, U256);

/// The default is an account that does not exist.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub balance: U256,
    pub nonce: u64,
    pub code: Option<Code>,
}

#[derive(Clone, Debug)]
pub struct Code {
    pub hash: B256,
    pub bytecode: Bytecode,
}

impl Code {
    /// `None` for no bytes.
    pub fn new(bytes: Bytes) -> Option<Self> {
        (!bytes.is_empty())
            .then(|| Self { hash: keccak256(&bytes), bytecode: Bytecode::new_legacy(bytes) })
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl Eq for Code {}

impl Account {
    pub fn code_bytes(&self) -> Bytes {
        self.code.as_ref().map(|it| it.bytecode.original_bytes()).unwrap_or_default()
    }
}

/// The state after some block, as a transaction reads it.
pub trait View {
    fn account(&self, address: Address) -> Account;

    fn slot(&self, slot: Slot) -> U256;

    /// It is asked only for one of the last 256 blocks.
    fn block_hash(&self, number: u64) -> B256;
}

/// A whole state, which holds no empty account and no zero; or changes to one, which may.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Values {
    pub accounts: HashMap<Address, Account>,
    pub slots: HashMap<Slot, U256>,
}

impl Values {
    pub fn account(&self, address: Address) -> Account {
        self.accounts.get(&address).cloned().unwrap_or_default()
    }

    pub fn slot(&self, slot: Slot) -> U256 {
        self.slots.get(&slot).copied().unwrap_or_default()
    }

    /// Makes `changes` to this whole state, and returns the values that they replace.
    pub fn apply(&mut self, changes: &Self) -> Self {
        Self {
            accounts: overwrite(&mut self.accounts, &changes.accounts),
            slots: overwrite(&mut self.slots, &changes.slots),
        }
    }

    /// Equal values give equal bytes.
    pub fn encode(&self) -> Vec<u8> {
        let account = |(address, it): (&Address, &Account)| StoredAccount {
            address: *address,
            balance: it.balance,
            nonce: it.nonce,
            code: it.code_bytes(),
        };
        let slot = |(&(address, key), &value): (&Slot, &U256)| StoredSlot { address, key, value };
        let mut stored = StoredValues {
            accounts: self.accounts.iter().map(account).collect(),
            slots: self.slots.iter().map(slot).collect(),
        };
        stored.accounts.sort_unstable_by_key(|it| it.address);
        stored.slots.sort_unstable_by_key(|it| (it.address, it.key));
        alloy_rlp::encode(stored)
    }

    pub fn decode(bytes: &[u8]) -> alloy_rlp::Result<Self> {
        let StoredValues { accounts, slots } = alloy_rlp::decode_exact(bytes)?;
        let account = |StoredAccount { address, balance, nonce, code }| {
            (address, Account { balance, nonce, code: Code::new(code) })
        };
        Ok(Self {
            accounts: accounts.into_iter().map(account).collect(),
            slots: slots.into_iter().map(|it| ((it.address, it.key), it.value)).collect(),
        })
    }
}

fn overwrite<K: Copy + Eq + std::hash::Hash, V: Clone + Default + Eq>(
    whole: &mut HashMap<K, V>,
    changes: &HashMap<K, V>,
) -> HashMap<K, V> {
    let replace = |(key, value): (&K, &V)| {
        let old = match *value == V::default() {
            true => whole.remove(key),
            false => whole.insert(*key, value.clone()),
        };
        (*key, old.unwrap_or_default())
    };
    changes.iter().map(replace).collect()
}

#[derive(RlpEncodable, RlpDecodable)]
struct StoredValues {
    accounts: Vec<StoredAccount>,
    slots: Vec<StoredSlot>,
}

#[derive(RlpEncodable, RlpDecodable)]
struct StoredAccount {
    address: Address,
    balance: U256,
    nonce: u64,
    code: Bytes,
}

#[derive(RlpEncodable, RlpDecodable)]
struct StoredSlot {
    address: Address,
    key: U256,
    value: U256,
}
