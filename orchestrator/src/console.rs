//! Results go to standard output and progress to standard error. A closed pipe is no error.

use std::{
    fmt::Display,
    fs::File,
    io::{self, IsTerminal, Write},
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use serde::Serialize;

/// Where a detached orchestrator's progress goes.
static DIVERTED: OnceLock<File> = OnceLock::new();
/// The lines of the live view that are on the screen now.
static LIVE_LINES: AtomicUsize = AtomicUsize::new(0);

pub fn redirect_to_file(file: File) {
    DIVERTED.get_or_init(|| file);
}

/// Returns whether anyone is still reading.
pub fn result(text: impl Display) -> bool {
    let mut out = io::stdout().lock();
    writeln!(out, "{text}").and_then(|()| out.flush()).is_ok()
}

pub fn result_json(value: &impl Serialize) {
    result(serde_json::to_string_pretty(value).expect("our maps have text for keys"));
}

pub fn progress(text: impl Display) {
    redraw(&format!("{text}\n"), 0);
}

/// Shows `text` in place of the last live view.
pub fn live(text: &str) {
    // With wrapping off, a long line cannot throw out the count of lines to erase.
    redraw(&format!("\x1b[?7l{text}\x1b[?7h\n"), text.lines().count());
}

/// Leaves the live view on the screen for good.
pub fn keep_live() {
    LIVE_LINES.store(0, Ordering::Relaxed);
}

fn redraw(text: &str, live_lines: usize) {
    let shown = LIVE_LINES.swap(live_lines, Ordering::Relaxed);
    let erase = if shown > 0 { format!("\x1b[{shown}F\x1b[J") } else { String::new() };
    let _ = match DIVERTED.get() {
        Some(mut file) => file.write_all(text.as_bytes()),
        None => io::stderr().write_all((erase + text).as_bytes()),
    };
}

/// The rows that a live view may take, or `None` if progress does not go to a terminal.
pub fn terminal_rows() -> Option<usize> {
    let is_capable =
        io::stderr().is_terminal() && std::env::var("TERM").is_ok_and(|it| it != "dumb");
    is_capable.then(|| {
        terminal_size::terminal_size_of(io::stderr()).map_or(24, |(_, rows)| rows.0.into())
    })
}

/// Aligns rows in columns.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|it| it.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<String> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<String>>().join("\n")
}

/// Items with spaces between them.
pub fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<String>>().join(" ")
}

/// A path as a word in a command that the user can paste into a shell.
pub fn shell_word(path: &std::path::Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-+".contains(it));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
