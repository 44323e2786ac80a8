//! The validator sets that a chain has had, newest first.

use amp::epochs::{Epoch, Epochs};
use maud::{Markup, html};

use super::{count, head, plural};
use crate::{console::list, spec::powers::PowerTable};

const MOST_EPOCHS: usize = 50;

/// `+v4, −v0, v1 1 → 3`
fn difference(old: &PowerTable, new: &PowerTable) -> String {
    let mut names = [old.members(), new.members()].concat();
    names.sort();
    names.dedup();
    list(names.into_iter().filter_map(|name| match (old.power(name), new.power(name)) {
        (before, after) if before == after => None,
        (0, _) => Some(format!("+{name}")),
        (_, 0) => Some(format!("−{name}")),
        (before, after) => Some(format!("{name} {before} → {after}")),
    }))
}

fn row(epoch: &Epoch, epochs: &Epochs, height: u64) -> Markup {
    let set = PowerTable::from(&epoch.validators);
    let before = epoch.number.checked_sub(1).and_then(|number| epochs.get(number));
    html! { tr {
        td.num data-label="epoch" { (epoch.number) }
        td.num data-label="from height" { span data-height=[(epoch.from_height <= height).then_some(epoch.from_height)] { (count(epoch.from_height)) } }
        td.num data-label="f" { (count(set.f)) }
        td.result {
            (list(set.powers.iter().map(|(name, power)| format!("{name}={power}"))))
            @if let Some(before) = before { .note { (difference(&PowerTable::from(&before.validators), &set)) } }
        }
        td { @match epochs.handoff_height(epoch.number) {
            _ if before.is_none() => span.note { "the genesis" },
            Some(over) => { "over at height " (count(over)) },
            None if epoch.from_height > height => span.badge.inconclusive { "not begun" },
            None => span.badge.inconclusive { "open" },
        } }
    } }
}

/// It is empty until a change is adopted. `height` is the last that is finalized.
pub fn render(epochs: &Epochs, height: u64) -> Markup {
    let all = u64::from(epochs.latest().number) + 1;
    let newest = (0..=epochs.latest().number).rev().filter_map(|number| epochs.get(number));
    html! { @if all > 1 { section {
        h2 { "Epochs" span.note { "each has one validator set" } }
        table.epochs.stacks {
            (head(&["#Epoch", "#From height", "#f", "Powers", "Handoff"]))
            @for epoch in newest.take(MOST_EPOCHS) { (row(epoch, epochs, height)) }
        }
        @if all > MOST_EPOCHS as u64 { p.note { "The last " (MOST_EPOCHS) " of " (plural(all, "epoch")) " are shown." } }
    } } }
}
