//! The contracts that every chain starts with. The source of ours is in `contracts/`.

use alloy_primitives::{Address, Bytes, U256, address, hex, keccak256};

use crate::{
    accounts::{self, DEVELOPERS, LOAD},
    amount::ether,
    world::{Account, Code, Slot, Values},
};

pub const TOKEN: Address = address!("1000000000000000000000000000000000000001");
pub const POOL: Address = address!("1000000000000000000000000000000000000002");
/// The deterministic deployment proxy, as Ethereum has it. Foundry deploys through it whatever has
/// a salt, and checks the hash of its code.
const DEPLOYER: Address = address!("4e59b44847b379578588920ca78fbf26c0b4956c");
const DEPLOYER_CODE: &str = "7fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffe036\
    01600081602082378035828234f58015156039578182fd5b8082525050506014600cf3";

/// The tokens of each account that is funded, and the ether and the tokens in the pool.
const HOLDING: u64 = 1_000_000;
const RESERVE: u64 = 1_000_000;

/// The places of Token.sol's variables.
const SUPPLY: U256 = U256::ZERO;
const BALANCES: U256 = U256::ONE;
const ALLOWANCES: U256 = U256::from_limbs([2, 0, 0, 0]);

/// The address that a name or hex stands for.
pub fn resolve(name: &str) -> Option<Address> {
    match name.trim().to_lowercase().as_str() {
        "token" => Some(TOKEN),
        "pool" => Some(POOL),
        name => accounts::key_named(name).map(|key| key.address).or_else(|| name.parse().ok()),
    }
}

pub fn word(address: Address) -> U256 {
    address.into_word().into()
}

/// Where Solidity keeps what the mapping at `place` has for `key`.
fn entry(place: U256, key: Address) -> U256 {
    keccak256([word(key).to_be_bytes::<32>(), place.to_be_bytes()].concat()).into()
}

pub fn token_balance_slot(owner: Address) -> Slot {
    (TOKEN, entry(BALANCES, owner))
}

/// The call of a function whose arguments are one word each.
pub fn call(signature: &str, arguments: &[U256]) -> Bytes {
    let selector = keccak256(signature).into_iter().take(4);
    selector.chain(arguments.iter().flat_map(U256::to_be_bytes::<32>)).collect()
}

pub fn install(world: &mut Values) {
    for (address, code, balance) in [
        (TOKEN, include_str!("../contracts/Token.hex"), 0),
        (POOL, include_str!("../contracts/Pool.hex"), RESERVE),
        (DEPLOYER, DEPLOYER_CODE, 0),
    ] {
        let code = Code::new(hex::decode(code.trim()).expect("the bundled code is hex").into());
        world.accounts.insert(address, Account { balance: ether(balance), nonce: 1, code });
    }
    let holders = DEVELOPERS.iter().chain(&*LOAD).map(|key| (key.address, ether(HOLDING)));
    let mut supply = U256::ZERO;
    for (holder, tokens) in holders.chain([(POOL, ether(RESERVE))]) {
        world.slots.insert(token_balance_slot(holder), tokens);
        supply += tokens;
    }
    for key in LOAD.iter() {
        world.slots.insert((TOKEN, entry(entry(ALLOWANCES, key.address), POOL)), U256::MAX);
    }
    world.slots.extend([((TOKEN, SUPPLY), supply), ((POOL, U256::ZERO), word(TOKEN))]);
}
