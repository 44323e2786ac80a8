//! Splits the text of a latency file into cells, and finds its separator and its header.

use std::{cmp::Reverse, collections::BTreeSet};

use super::quantity::{Quantity, is_blank, split_unit, unit};
use crate::spec::input::region_key;

/// A space stands for any run of spaces.
const SEPARATORS: [u8; 5] = *b",;\t| ";
const SENDER_WORDS: &[&str] = &["from", "source", "src", "origin", "sender"];
const RECEIVER_WORDS: &[&str] = &["to", "destination", "dest", "dst", "target", "receiver"];

pub struct Grid {
    pub rows: Vec<Row>,
    pub separator: u8,
    /// The header's place in `rows`.
    pub header: usize,
    pub layout: Layout,
}

impl Grid {
    /// Takes the separator that gives the best header, and of equals the first.
    pub fn detect(text: &str) -> Option<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let readings = SEPARATORS.into_iter().filter_map(|separator| {
            let rows = text.as_bytes().contains(&separator).then(|| split(&text, separator))?;
            let (score, header, layout) = find_header(&rows)?;
            Some((score, Self { rows, separator, header, layout }))
        });
        readings.min_by_key(|(score, _)| Reverse(*score)).map(|(_, grid)| grid)
    }
}

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The column of the first cell with a word in it. An index, or the figures, may come before it.
    pub fn label_column(&self) -> Option<usize> {
        let has_word = |cell: &String| cell.contains(char::is_alphabetic);
        self.cells.iter().position(|cell| has_word(cell) && Quantity::parse(cell).is_none())
    }

    pub fn is_units(&self) -> bool {
        let mut cells = self.cells.iter().skip(1).filter(|cell| !cell.is_empty()).peekable();
        cells.peek().is_some() && cells.all(|cell| unit_of_cell(cell).is_some())
    }
}

pub fn unit_of_cell(cell: &str) -> Option<f64> {
    unit(cell.trim_matches(['(', ')', '[', ']']))
}

pub fn label_key(label: &str) -> String {
    region_key(split_unit(label).0)
}

/// The rows that have anything in them.
fn split(text: &str, separator: u8) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let breaks: Vec<usize> = text.match_indices('\n').map(|(offset, _)| offset).collect();
    // Text in memory, with rows of any length, gives the reader nothing to fail on.
    let rows = reader.records().map_while(Result::ok).map(|record| {
        // The reader places a record before the empty lines that it has skipped.
        let before = record.position().map_or(0, |it| it.byte() as usize);
        let start = before + text.bytes().skip(before).take_while(|it| *it == b'\n').count();
        let cells = record.iter().filter(|cell| separator != b' ' || !cell.is_empty());
        // Quotes are left on a cell if a space comes before them.
        let cells = cells.map(|cell| cell.trim().trim_matches('"').trim().to_owned());
        Row { line: 1 + breaks.partition_point(|it| *it < start), cells: cells.collect() }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty())).collect()
}

#[derive(Clone, Copy)]
pub enum Layout {
    Matrix,
    /// With the columns of the senders and of the receivers.
    List(usize, usize),
}

/// The row that is most like a header, and how many of its cells make it so. A matrix's header names
/// what the rows below it name. A list's has words such as `from` and `to`.
fn find_header(rows: &[Row]) -> Option<(usize, usize, Layout)> {
    let (mut labels, mut best) = (BTreeSet::<String>::new(), None::<(usize, usize, Layout)>);
    for (place, row) in rows.iter().enumerate().rev() {
        let figures = row.cells.iter().filter(|cell| Quantity::parse(cell).is_some()).count();
        let keys: Vec<String> = row.cells.iter().map(|cell| label_key(cell)).collect();
        let named = |words: &[&str]| {
            keys.iter().position(|key| words.contains(&key.replace("region", "").as_str()))
        };
        let matches = keys.iter().filter(|key| !key.is_empty() && labels.contains(*key)).count();
        let (score, layout) = match named(SENDER_WORDS).zip(named(RECEIVER_WORDS)) {
            Some((from, to)) if matches == 0 && !labels.is_empty() => (2, Layout::List(from, to)),
            _ => (matches, Layout::Matrix),
        };
        let is_better = best.is_none_or(|(most, other, _)| {
            score > most || score == most && row.cells == rows[other].cells
        });
        // A row of a list names two regions too, but beside a figure.
        let is_header = if figures == 0 { score > 0 } else { score > figures.max(2) };
        if is_header && is_better {
            best = Some((score, place, layout));
        } else if figures > 0 || row.cells.iter().any(|it| !it.is_empty() && is_blank(it)) {
            labels.extend(row.label_column().map(|column| keys[column].clone()));
        }
    }
    best
}
