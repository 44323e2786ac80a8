//! revm, set up for this chain, on top of a state that it does not change.

use std::convert::Infallible;

use alloy_consensus::Header;
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256};
use revm::{
    Context, Database, ExecuteEvm, MainBuilder, MainContext,
    bytecode::Bytecode,
    context::{
        BlockEnv, CfgEnv, TxEnv,
        result::{EVMError, ExecutionResult, InvalidTransaction},
    },
    handler::{MainnetContext, MainnetEvm},
    primitives::hardfork::SpecId,
    state::{AccountInfo, EvmState},
};

use crate::{
    config::Rules,
    world::{Account, Code, Slot, Values, View},
};

/// Stored chains are run again under it, so it cannot change without a setting in the genesis.
pub const FORK: SpecId = SpecId::OSAKA;

/// Why a transaction did not start. Nothing is charged for that. The words are geth's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("nonce too low: next nonce {next}, tx nonce {nonce}")]
    NonceTooLow { next: u64, nonce: u64 },
    #[error("nonce too high: next nonce {next}, tx nonce {nonce}")]
    NonceTooHigh { next: u64, nonce: u64 },
    #[error("insufficient funds for gas * price + value: balance {balance}, tx cost {cost}")]
    Funds { balance: U256, cost: U256 },
    #[error("gas limit reached: the block is full")]
    BlockFull,
    #[error("intrinsic gas too low")]
    IntrinsicGas,
    #[error("{0}")]
    Other(String),
}

impl From<EVMError<Infallible>> for Refusal {
    fn from(error: EVMError<Infallible>) -> Self {
        use InvalidTransaction as Cause;
        match error {
            EVMError::Transaction(Cause::LackOfFundForMaxFee { fee, balance }) => {
                Self::Funds { balance: *balance, cost: *fee }
            }
            EVMError::Transaction(
                Cause::CallGasCostMoreThanGasLimit { .. } | Cause::GasFloorMoreThanGasLimit { .. },
            ) => Self::IntrinsicGas,
            EVMError::Transaction(Cause::GasPriceLessThanBasefee) => {
                Self::Other("max fee per gas less than block base fee".into())
            }
            EVMError::Transaction(cause) => Self::Other(cause.to_string()),
            other => Self::Other(other.to_string()),
        }
    }
}

/// A state, and the changes that have been made on top of it.
pub struct Overlay<'a> {
    base: &'a dyn View,
    pub changes: Values,
}

impl<'a> Overlay<'a> {
    pub fn new(base: &'a dyn View) -> Self {
        Self { base, changes: Values::default() }
    }

    pub fn account(&self, address: Address) -> Account {
        self.changes.accounts.get(&address).cloned().unwrap_or_else(|| self.base.account(address))
    }

    fn slot(&self, slot: Slot) -> U256 {
        self.changes.slots.get(&slot).copied().unwrap_or_else(|| self.base.slot(slot))
    }
}

impl Database for Overlay<'_> {
    type Error = Infallible;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        let account = Some(self.account(address)).filter(|it| *it != Account::default());
        Ok(account.map(|Account { balance, nonce, code }| {
            let (hash, bytecode) =
                code.map_or((KECCAK256_EMPTY, Bytecode::new()), |it| (it.hash, it.bytecode));
            AccountInfo::new(balance, nonce, hash, bytecode)
        }))
    }

    /// Each account comes with its code, so revm never asks.
    fn code_by_hash(&mut self, _: B256) -> Result<Bytecode, Infallible> {
        Ok(Bytecode::new())
    }

    fn storage(&mut self, address: Address, key: U256) -> Result<U256, Infallible> {
        Ok(self.slot((address, key)))
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Infallible> {
        Ok(self.base.block_hash(number))
    }
}

/// Runs transactions in the block that a header describes.
pub struct Machine<'a> {
    evm: MainnetEvm<MainnetContext<Overlay<'a>>>,
    /// Whether some contract has destroyed itself, which may burn ether.
    pub has_destroyed: bool,
}

impl<'a> Machine<'a> {
    pub fn new(state: Overlay<'a>, rules: &Rules, header: &Header) -> Self {
        let block = BlockEnv {
            number: U256::from(header.number),
            beneficiary: header.beneficiary,
            timestamp: U256::from(header.timestamp),
            gas_limit: header.gas_limit,
            basefee: rules.base_fee,
            prevrandao: Some(header.mix_hash),
            ..BlockEnv::default()
        };
        let settings = CfgEnv::new_with_spec(FORK).with_chain_id(rules.chain_id);
        let context = Context::mainnet().with_db(state).with_cfg(settings).with_block(block);
        Self { evm: context.build_mainnet(), has_destroyed: false }
    }

    /// For `eth_call`: any account may be the sender, with any nonce and any gas.
    pub fn for_calls(mut self) -> Self {
        let settings = &mut self.evm.ctx.cfg;
        settings.disable_nonce_check = true;
        settings.disable_eip3607 = true;
        settings.disable_block_gas_limit = true;
        settings.tx_gas_limit_cap = Some(u64::MAX);
        self
    }

    pub fn state(&self) -> &Overlay<'a> {
        &self.evm.ctx.journaled_state.database
    }

    pub fn into_changes(self) -> Values {
        self.evm.ctx.journaled_state.database.changes
    }

    /// Runs a transaction, and forgets what it did. One that offers no price sees a base fee of 0,
    /// as under geth.
    pub fn try_out(&mut self, transaction: TxEnv) -> Result<ExecutionResult, Refusal> {
        let base_fee = self.evm.ctx.block.basefee;
        self.evm.ctx.block.basefee = if transaction.gas_price == 0 { 0 } else { base_fee };
        let outcome = self.evm.transact(transaction);
        self.evm.ctx.block.basefee = base_fee;
        Ok(outcome?.result)
    }

    /// Runs a transaction, and keeps what it did.
    pub fn run(&mut self, transaction: TxEnv) -> Result<ExecutionResult, Refusal> {
        let outcome = self.evm.transact(transaction)?;
        self.commit(outcome.state);
        Ok(outcome.result)
    }

    fn commit(&mut self, state: EvmState) {
        let changes = &mut self.evm.ctx.journaled_state.database.changes;
        for (address, account) in state.into_iter().filter(|(_, it)| it.is_touched()) {
            // Since EIP-6780, only the transaction that created a contract can destroy it. So none
            // of its storage has been kept.
            if account.is_selfdestructed() {
                changes.accounts.insert(address, Account::default());
                self.has_destroyed = true;
                continue;
            }
            let slots = account.changed_storage_slots();
            changes.slots.extend(slots.map(|(key, it)| ((address, *key), it.present_value())));
            let AccountInfo { balance, nonce, code_hash: hash, code, .. } = account.info;
            let code = code.filter(|it| !it.is_empty()).map(|bytecode| Code { hash, bytecode });
            changes.accounts.insert(address, Account { balance, nonce, code });
        }
    }
}

/// Why a transaction that started did not succeed, in geth's words.
pub fn failure_of(result: &ExecutionResult) -> Option<String> {
    match result {
        ExecutionResult::Success { .. } => None,
        ExecutionResult::Halt { reason, .. } => Some(reason.to_string()),
        ExecutionResult::Revert { output, .. } => Some(match reason_in(output) {
            Some(reason) => format!("execution reverted: {reason}"),
            None => "execution reverted".into(),
        }),
    }
}

/// The text of Solidity's `Error(string)`, or the code of its `Panic(uint256)`.
fn reason_in(output: &Bytes) -> Option<String> {
    let (selector, arguments) = output.split_first_chunk::<4>()?;
    let word_at = |offset: usize| -> Option<usize> {
        U256::from_be_slice(arguments.get(offset..)?.get(..32)?).try_into().ok()
    };
    match selector {
        [0x08, 0xc3, 0x79, 0xa0] => {
            let (start, length) = word_at(0).and_then(|it| Some((it, word_at(it)?)))?;
            Some(String::from_utf8_lossy(arguments.get(start + 32..)?.get(..length)?).into())
        }
        [0x4e, 0x48, 0x7b, 0x71] => Some(format!("panic {:#04x}", word_at(0)?)),
        _ => None,
    }
}
