//! Results go to standard output and progress to standard error. A closed pipe is no error.
//!
//! All that is printed is [escaped](amp_nodes::text) here, so no text can command the terminal.

mod live_view;

use std::{
    fmt::Display,
    fs::File,
    io::{self, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError},
};

use amp_nodes::text::{escape_line, escape_lines, escape_message, needs_escape};
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

pub use self::live_view::wrap;
use self::live_view::{LiveView, Size};

/// Where a detached orchestrator's progress goes.
static DIVERTED: OnceLock<File> = OnceLock::new();
/// What is on the screen now.
static LIVE_VIEW: Mutex<LiveView> = Mutex::new(LiveView::EMPTY);

pub fn redirect_to_file(file: File) {
    DIVERTED.get_or_init(|| file);
}

/// Returns whether anyone is still reading. Newlines are kept, so users' text that may have some
/// goes through [`escape_line`] first.
pub fn result(text: impl Display) -> bool {
    keep_live();
    let mut out = io::stdout().lock();
    writeln!(out, "{}", escape_lines(text)).and_then(|()| out.flush()).is_ok()
}

pub fn result_json(value: &impl Serialize) {
    result(serde_json::to_string_pretty(value).expect("our maps have text for keys"));
}

/// Prints one message. Any line of it but the first must be indented.
pub fn progress(text: impl Display) {
    progress_lines(escape_message(text));
}

/// Prints text of several lines, such as a table.
pub fn progress_lines(text: impl Display) {
    let text = escape_lines(text);
    let mut view = live_view();
    write_progress(&format!("{}{text}\n", view.erase(size())));
}

/// Prints why a command failed. Several causes are joined by `\nerror: `.
pub fn error(causes: impl Display) {
    causes.to_string().split("\nerror: ").for_each(|cause| progress(format!("error: {cause}")));
}

/// Shows `text` in place of the last live view, wrapped to the terminal's width and cut to its
/// height.
pub fn live(text: &str) {
    let mut view = live_view();
    write_progress(&view.redraw(text, size()));
}

/// Leaves the live view on the screen for good.
pub fn keep_live() {
    *live_view() = LiveView::EMPTY;
}

fn live_view() -> MutexGuard<'static, LiveView> {
    LIVE_VIEW.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write_progress(text: &str) {
    let _ = match DIVERTED.get() {
        Some(mut file) => file.write_all(text.as_bytes()),
        None => io::stderr().write_all(text.as_bytes()),
    };
}

fn size() -> Size {
    let (columns, rows) = terminal_size::terminal_size_of(io::stderr())
        .map_or((80, 24), |(columns, rows)| (columns.0.into(), rows.0.into()));
    Size { columns, rows }
}

fn is_terminal() -> bool {
    io::stderr().is_terminal() && std::env::var("TERM").is_ok_and(|it| it != "dumb")
}

/// The rows that a live view may take, or `None` if progress does not go to a terminal.
pub fn terminal_rows() -> Option<usize> {
    terminal_columns().map(|_| size().rows)
}

/// The columns that a live view may take, or `None` if progress does not go to a terminal.
pub fn terminal_columns() -> Option<usize> {
    is_terminal().then(|| size().columns)
}

/// The columns that a result may take without wrapping, which only a terminal limits.
pub fn result_columns() -> usize {
    terminal_size::terminal_size_of(io::stdout())
        .map_or(usize::MAX, |(columns, _)| columns.0.into())
}

/// Aligns rows in columns. Each row stays one line, whatever its cells hold.
pub fn table(rows: &[Vec<String>]) -> String {
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(escape_line).collect()).collect();
    let width =
        |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|it| it.width()).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let pad =
            |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width - cell.width());
        row.iter().zip(&widths).map(pad).collect::<Vec<String>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<String>>().join("\n")
}

/// Items with spaces between them.
pub fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<String>>().join(" ")
}

/// A path as a word in a command that the user can paste into a shell.
pub fn shell_word(path: &Path) -> String {
    // With a dash in front, it would be taken for a flag.
    if path.as_os_str().as_bytes().starts_with(b"-") {
        return shell_word(&Path::new(".").join(path));
    }
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-+".contains(&byte);
    match path.to_str().filter(|text| !text.contains(needs_escape)) {
        Some(text) if text.bytes().all(is_plain) => text.into(),
        Some(text) => format!("'{}'", text.replace('\'', r"'\''")),
        // Only `$'…'` can spell such bytes without holding them.
        None => {
            let spell = |byte: &u8| match is_plain(*byte) {
                true => char::from(*byte).to_string(),
                false => format!("\\{byte:03o}"),
            };
            format!("$'{}'", path.as_os_str().as_bytes().iter().map(spell).collect::<String>())
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn a_path_of_any_bytes_is_one_printable_word() {
        for (path, word) in [
            (&b"runs/a-1.toml"[..], "runs/a-1.toml"),
            (b"it's $HOME", r"'it'\''s $HOME'"),
            (b"-x", "./-x"),
            (b"a\n1'\xff", r"$'a\0121\047\377'"),
        ] {
            assert_eq!(shell_word(Path::new(OsStr::from_bytes(path))), word);
        }
    }

    #[test]
    fn a_table_aligns_wide_letters_and_keeps_a_row_on_its_line() {
        let rows =
            [["東京", "x"], ["a\nb", "y"], ["c", "z"]].map(|row| row.map(String::from).into());
        assert_eq!(table(&rows), "東京  x\na\\nb  y\nc     z");
    }
}
