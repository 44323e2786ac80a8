//! The steps of scripts, of the command line and of HTTP.
//!
//! To add one, write a file that implements [`Action`](super::controller::Action), and list its
//! [`StepKind`] in [`KINDS`].

mod account;
mod byzantine;
mod cause;
mod clock;
mod expect;
mod heights;
mod keys;
mod kind;
mod leaks;
mod lifecycle;
mod links;
mod performance;
mod proposers;
mod reset;
mod transactions;
mod upgrade;
mod validators;
mod wipe;
mod within;

pub use kind::StepKind;
#[cfg(test)]
pub use transactions::MOST_TRANSACTIONS;

use super::controller::Step;
use crate::spec::input::{Field, Problem, Regions};

pub const KINDS: &[StepKind] = &[
    heights::WAIT,
    links::PARTITION,
    links::CUT,
    links::DELAY,
    links::LOSS,
    links::BANDWIDTH,
    links::CAPACITY,
    links::DROP,
    reset::RESET,
    links::HEAL,
    lifecycle::CRASH,
    lifecycle::STOP,
    lifecycle::RESTART,
    lifecycle::PAUSE,
    lifecycle::RESUME,
    lifecycle::DISK,
    wipe::WIPE,
    upgrade::UPGRADE,
    clock::CLOCK,
    byzantine::BYZANTINE,
    byzantine::HONEST,
    byzantine::TWIN,
    validators::VALIDATORS,
    proposers::JOIN,
    proposers::LEAVE,
    proposers::BLOCK,
    proposers::LOAD,
    transactions::TX,
    heights::EXPECT_PROGRESS,
    heights::EXPECT_STALL,
    cause::EXPECT_CAUSE,
    heights::EXPECT_CAUGHT_UP,
    validators::EXPECT_HANDOFF,
    transactions::EXPECT_TX,
    leaks::EXPECT_LEAK,
    leaks::EXPECT_NO_LEAK,
    account::EXPECT_ACCOUNT,
    performance::EXPECT_LATENCY,
    performance::EXPECT_THROUGHPUT,
    expect::EVIDENCE,
    expect::EFFECT,
    expect::EVENT,
    expect::REFUSAL,
];

/// Steps in one script.
pub const MOST_STEPS: usize = 10_000;
const ID_BYTES: usize = 64;

pub fn kind(field: &Field) -> Result<&'static StepKind, Problem> {
    let names: Vec<&str> = KINDS.iter().map(|kind| kind.name).collect();
    let name = field.word("step", &names)?;
    KINDS.iter().find(|kind| kind.name == name).ok_or_else(|| field.expected("a step"))
}

/// Reads one step from its table, in which the name of one of `regions` does for its nodes.
pub fn read(table: &Field, regions: &Regions) -> Result<Step, Problem> {
    let table = &table.clone().with_regions(regions);
    let Some(name) = table.get("do") else {
        let keys: Vec<&str> = ["do", "id"]
            .into_iter()
            .chain(KINDS.iter().flat_map(|kind| kind.keys).copied())
            .collect();
        table.only("a step", &keys)?;
        return Err(table.problem("a step needs `do`, such as do = \"partition\""));
    };
    let kind = kind(&name)?;
    let common: &[&str] = if kind.keys.contains(&"id") { &["do"] } else { &["do", "id"] };
    table.only(&format!("the step \"{}\"", kind.name), &[kind.keys, common].concat())?;
    if table.optional::<String>("id")?.is_some_and(|id| id.is_empty() || id.len() > ID_BYTES) {
        return Err(table.blame("id").expected(&format!("1 to {ID_BYTES} bytes of text")));
    }
    Ok(Step {
        kind: kind.name,
        json: table.value.clone(),
        line: table.line(),
        action: (kind.read)(table)?,
        within: table.optional("within")?,
    })
}
