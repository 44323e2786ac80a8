//! Keeps users' text from acting on whatever shows it: a terminal, a browser or an XML reader.
//!
//! A character that could is written as `\u001b`, or as `\n`, `\r` or `\t`. JSON and TOML spell it
//! so too, so a document in either may be escaped whole, and still means what it did.

use std::fmt::{Display, Write};

/// Whether `letter` commands a terminal, breaks or reorders a line, hides, or is illegal in XML.
pub fn needs_escape(letter: char) -> bool {
    let is_bidi_control = matches!(
        letter,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    // The joiners, U+200C and U+200D, are left alone: Persian and emoji are spelt with them.
    let is_invisible = matches!(
        letter,
        '\u{200b}' | '\u{2060}'..='\u{2064}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}'
    );
    let is_separator = matches!(letter, '\u{2028}' | '\u{2029}');
    let is_noncharacter = matches!(letter, '\u{fdd0}'..='\u{fdef}' | '\u{fffe}' | '\u{ffff}');
    letter.is_control() || is_bidi_control || is_invisible || is_separator || is_noncharacter
}

/// For text that belongs on one line, such as a name or an id.
pub fn escape_line(text: impl Display) -> String {
    escape(&text.to_string(), &[])
}

/// For text whose newlines and tabs are its layout.
pub fn escape_lines(text: impl Display) -> String {
    escape(&text.to_string(), &['\n', '\t'])
}

/// For one message. It may go on in indented lines, as a hint does, but no part of it can start a
/// line and pass for another message.
pub fn escape_message(text: impl Display) -> String {
    text.to_string().split("\n  ").map(escape_line).collect::<Vec<String>>().join("\n  ")
}

fn escape(text: &str, kept: &[char]) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            _ if !needs_escape(letter) || kept.contains(&letter) => escaped.push(letter),
            '\n' | '\r' | '\t' => escaped.extend(letter.escape_default()),
            _ => write!(escaped, "\\u{:04x}", u32::from(letter)).expect("a string takes any text"),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_is_escaped_to_what_xml_allows_and_json_reads_back() {
        let all: String = ('\0'..='\u{10100}').collect();
        let is_xml = |it: char| matches!(it, ' '..='\u{fffd}' | '\u{10000}'..);
        assert!(escape_line(&all).chars().all(|it| is_xml(it) && !it.is_control()));
        let json = escape_lines(format!("{:#}", serde_json::json!([all])));
        assert!(serde_json::from_str::<[String; 1]>(&json).unwrap() == [all]);
    }

    #[test]
    fn only_layout_keeps_its_newlines() {
        let text = "a\u{1b}[2J\u{9b}\u{202e}\r\nPASS\n  hint\té 日本 👩‍🔬";
        let start = r"a\u001b[2J\u009b\u202e\r";
        assert_eq!(escape_line(text), format!(r"{start}\nPASS\n  hint\té 日本 👩‍🔬"));
        assert_eq!(escape_lines(text), format!("{start}\nPASS\n  hint\té 日本 👩‍🔬"));
        assert_eq!(escape_message(text), format!("{start}\\nPASS\n  hint\\té 日本 👩‍🔬"));
    }
}
