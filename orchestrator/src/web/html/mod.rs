//! The HTML and SVG that the pages and the report share.
//!
//! All markup is made by `maud`, which escapes every value, so text from a user's file, an
//! application or a node stays text. Only our own style sheet is put in unescaped. Control
//! characters are escaped later, in each whole response and report.

mod axis;
pub mod epochs;
mod fault_rows;
pub mod graph;
pub mod height;
pub mod releases;
pub mod timeline;

use maud::{Markup, html};

use crate::spec::testnet::Testnet;

pub const STYLE: &str = include_str!("style.css");

/// `1234567` as `1,234,567`.
pub fn count(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

pub fn plural(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub fn duration(ms: u64) -> String {
    match ms {
        0..1000 => format!("{ms} ms"),
        1000..120_000 => format!("{} s", (ms / 100) as f64 / 10.0),
        _ => format!("{} min {} s", ms / 60_000, ms / 1000 % 60),
    }
}

/// A coordinate, to a tenth of a pixel.
pub fn px(value: f64) -> String {
    ((value * 10.0).round() / 10.0).to_string()
}

pub fn testnet_summary(testnet: &Testnet) -> String {
    let Testnet { f, protocol, app, .. } = testnet;
    let (validators, proposers) =
        (plural(testnet.n().into(), "validator"), plural(testnet.proposers.into(), "proposer"));
    format!("{validators} (f = {f}) · {proposers} · protocol {protocol} · app {app}")
}

pub fn tile(label: &str, value: impl maud::Render, class: &str) -> Markup {
    html! { div class={ "tile " (class) } data-tile=(label) { span { (label) } b { (value) } } }
}

pub fn head(columns: &[&str]) -> Markup {
    // A column of figures is marked by a leading `#`.
    html! { thead { tr { @for it in columns { th .num[it.starts_with('#')] { (it.trim_start_matches('#')) } } } } }
}

/// Says how many rows a table has left out.
pub fn more(all: usize, shown: usize, noun: &str) -> Markup {
    html! { @if all > shown { p.note { "The first " (shown) " of " (plural(all as u64, noun)) " are shown." } } }
}
