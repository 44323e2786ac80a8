//! `app_config`, and the state that a chain starts with under it.

use std::collections::BTreeMap;

use alloy_primitives::{Address, Bytes, U256};
use amp::app::{Json, Rejection, read_request};
use serde::Deserialize;

use crate::{
    accounts::{DEVELOPERS, LOAD},
    amount::{Amount, GWEI, ether},
    contracts, limits,
    world::{Account, Code, Values},
};

/// What anvil and Hardhat have.
const CHAIN_ID: u64 = 31_337;
const DEVELOPERS_ETHER: u64 = 10_000;
/// Fees do not use this up in years of load.
const LOAD_ETHER: u64 = 1_000_000;
/// JavaScript clients hold a chain id in a double.
const MOST_CHAIN_ID: u64 = (1 << 53) - 1;
const MOST_BASE_FEE: u64 = 1_000_000 * GWEI;
const LEAST_BLOCK_GAS: u64 = 1_000_000;

/// The settings that every transaction runs under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub chain_id: u64,
    /// It never changes.
    pub base_fee: u64,
    pub block_gas: u64,
}

impl Rules {
    /// The most gas that a transaction may have.
    pub fn transaction_gas(&self) -> u64 {
        self.block_gas.min(limits::TRANSACTION_GAS)
    }
}

pub struct Config {
    pub rules: Rules,
    accounts: BTreeMap<Address, AccountKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    #[serde(alias = "chainId", alias = "chain-id")]
    chain_id: Option<Amount>,
    #[serde(alias = "baseFee", alias = "base-fee")]
    base_fee: Option<Amount>,
    #[serde(alias = "gasLimit", alias = "gas-limit")]
    gas_limit: Option<Amount>,
    #[serde(default, alias = "alloc")]
    accounts: BTreeMap<String, AccountKeys>,
}

/// What it leaves out stays as it would be without it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AccountKeys {
    balance: Option<Amount>,
    nonce: Option<Amount>,
    code: Option<Bytes>,
    #[serde(default)]
    storage: BTreeMap<Amount, Amount>,
}

impl Default for Config {
    fn default() -> Self {
        let rules = Rules { chain_id: CHAIN_ID, base_fee: GWEI, block_gas: limits::BLOCK_GAS };
        Self { rules, accounts: BTreeMap::new() }
    }
}

fn within(
    key: &str,
    given: Option<Amount>,
    least: u64,
    most: u64,
) -> Result<Option<u64>, Rejection> {
    let check = |Amount(number): Amount| {
        let fitting = u64::try_from(number).ok().filter(|it| (least..=most).contains(it));
        fitting.ok_or_else(|| Rejection::new(format!("`{key}` is {least} to {most}, not {number}")))
    };
    given.map(check).transpose()
}

impl Config {
    pub fn read(table: &Json) -> Result<Self, Rejection> {
        let (keys, mut this): (Keys, Self) = (read_request(table)?, Self::default());
        let Rules { chain_id, base_fee, block_gas } = this.rules;
        this.rules = Rules {
            chain_id: within("chain_id", keys.chain_id, 1, MOST_CHAIN_ID)?.unwrap_or(chain_id),
            base_fee: within("base_fee", keys.base_fee, 0, MOST_BASE_FEE)?.unwrap_or(base_fee),
            block_gas: within(
                "gas_limit",
                keys.gas_limit,
                LEAST_BLOCK_GAS,
                limits::MOST_BLOCK_GAS,
            )?
            .unwrap_or(block_gas),
        };
        let usual = this.genesis();
        for (name, account) in keys.accounts {
            let refuse = |cause: &str| Rejection::new(format!("`accounts.{name:.80}`: {cause}"));
            let address = contracts::resolve(&name)
                .ok_or_else(|| refuse("this is no address of 20 bytes, and no account's name"))?;
            account.check(&usual.account(address)).map_err(|it| refuse(&it.to_string()))?;
            if this.accounts.insert(address, account).is_some() {
                return Err(refuse("this account is given twice"));
            }
        }
        let mut balances = this.genesis().accounts.into_values().map(|it| it.balance);
        match balances.try_fold(U256::ZERO, U256::checked_add) {
            Some(_) => Ok(this),
            None => Err(Rejection::new("the balances in `accounts` add up to more than 256 bits")),
        }
    }

    pub fn genesis(&self) -> Values {
        let (mut world, mut changes) = (Values::default(), Values::default());
        for (keys, count) in [(&*DEVELOPERS, DEVELOPERS_ETHER), (&*LOAD, LOAD_ETHER)] {
            let funded = Account { balance: ether(count), ..Account::default() };
            world.accounts.extend(keys.iter().map(|key| (key.address, funded.clone())));
        }
        contracts::install(&mut world);
        for (address, keys) in &self.accounts {
            let usual = world.account(*address);
            let account = Account {
                balance: keys.balance.map_or(usual.balance, |it| it.0),
                nonce: keys.nonce.map_or(usual.nonce, |it| it.0.saturating_to()),
                code: keys.code.clone().map_or(usual.code, Code::new),
            };
            changes.accounts.insert(*address, account);
            changes.slots.extend(keys.storage.iter().map(|(key, it)| ((*address, key.0), it.0)));
        }
        world.apply(&changes);
        world
    }
}

impl AccountKeys {
    fn check(&self, usual: &Account) -> Result<(), Rejection> {
        within("nonce", self.nonce, 0, u64::MAX - 1)?;
        let has_code = self.code.as_ref().map_or(usual.code.is_some(), |it| !it.is_empty());
        // A contract that is created later must find its storage empty.
        let cause = match &self.code {
            _ if !has_code && !self.storage.is_empty() => {
                "only an account with `code` has `storage`"
            }
            _ if !has_code && usual.code.is_some() => "a bundled contract cannot lose its `code`",
            Some(code) if code.starts_with(&[0xef]) => "`code` may not begin with 0xef (EIP-3541)",
            _ => return Ok(()),
        };
        Err(Rejection::new(cause))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const SOMEONE: &str = "0x00000000000000000000000000000000000000Aa";

    #[test]
    fn the_genesis_has_what_the_table_gives_beside_the_usual() {
        let account = json!({"balance": "2 ether", "code": "0x00", "storage": {"0x01": 7, "2": 0}});
        let table = json!({"chain_id": 5, "accounts": {SOMEONE: account, "dev1": {"nonce": 3}}});
        let config = Config::read(&table).unwrap();
        let (world, address) = (config.genesis(), SOMEONE.parse().unwrap());
        assert_eq!((config.rules.chain_id, world.account(address).balance), (5, ether(2)));
        assert_eq!(world.slot((address, U256::ONE)), U256::from(7));
        assert_eq!(world.slots.len(), Config::default().genesis().slots.len() + 1);
        let developer = world.account(DEVELOPERS[1].address);
        assert_eq!((developer.nonce, developer.balance), (3, ether(10_000)));
    }

    #[test]
    fn a_bad_table_is_refused_with_its_key() {
        let lower = SOMEONE.to_lowercase();
        for (table, cause) in [
            (json!({"chainid": 1}), "unknown field `chainid`"),
            (json!({"chain_id": 0}), "`chain_id` is 1 to"),
            (json!({"gas_limit": "1 ether"}), "`gas_limit` is 1000000 to"),
            (json!({"accounts": {"0x12": {}}}), "`accounts.0x12`: this is no address"),
            (json!({"accounts": {SOMEONE: {}, lower: {}}}), "given twice"),
            (json!({"accounts": {"dev0": {"balance": -1}}}), "`accounts.dev0.balance`"),
            (json!({"accounts": {"dev0": {"balance": U256::MAX}}}), "more than 256 bits"),
            (json!({"accounts": {"dev0": {"storage": {"1": 1}}}}), "only an account with `code`"),
            (json!({"accounts": {"dev0": {"code": "0xef0100"}}}), "EIP-3541"),
            (json!({"accounts": {"token": {"code": "0x"}}}), "cannot lose"),
        ] {
            let refusal = Config::read(&table).err().unwrap().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
