//! Reads a table of latencies as people and spreadsheets save it.
//!
//! It is a matrix, with the senders down the side and the receivers along the top, or a list with a
//! row for each pair. Only the cells between the testnet's regions need hold latencies.

use std::collections::{BTreeMap, BTreeSet};

use amp_nodes::net::latency::Latency;

use super::{
    grid::{Grid, Layout, Row, label_key, unit_of_cell},
    quantity::{Quantity, declared_units, is_blank, split_unit},
};
use crate::spec::input::{Problem, quote, region_key};

/// Where a region's name or a figure stands: the row's place in [`Sheet::rows`], and the column.
type Cell = (usize, usize);

pub struct Sheet<'a> {
    file: &'a str,
    rows: Vec<Row>,
    header: usize,
    layout: Layout,
    /// Where each name stands as a sender, and as a receiver.
    senders: BTreeMap<String, Vec<Cell>>,
    receivers: BTreeMap<String, Vec<Cell>>,
    /// 1 if the header has no cell above the rows' labels, and otherwise 0.
    shift: usize,
    /// The columns of the header that stand above figures.
    figure_columns: Vec<usize>,
    /// Whether a direction that has no figure is as long as its opposite.
    is_half: bool,
    /// The milliseconds in the unit that the title declares, or else 1.
    unit: f64,
    /// Whether the row below the header gives each column's unit.
    has_row_of_units: bool,
    /// The decimal mark, if the file shows which it is.
    decimal: Option<char>,
}

impl<'a> Sheet<'a> {
    pub fn parse(text: &str, file: &'a str) -> Result<Self, Problem> {
        let Some(Grid { rows, separator, header, layout }) = Grid::detect(text) else {
            let cause = match text.trim().is_empty() {
                true => "the file is empty",
                false => "no row is a header that names the regions of the rows below it",
            };
            return Err(Problem::new(format!("{file}: {cause}")).hint(
                "write a header such as `from/to,London,Tokyo`, then rows such as `London,0,104`",
            ));
        };
        let mut sheet = Self {
            file,
            has_row_of_units: rows.get(header + 1).is_some_and(Row::is_units),
            rows,
            header,
            layout,
            senders: BTreeMap::new(),
            receivers: BTreeMap::new(),
            shift: 0,
            figure_columns: Vec::new(),
            is_half: true,
            unit: 1.0,
            decimal: None,
        };
        match layout {
            Layout::Matrix => sheet.index_matrix(separator)?,
            Layout::List(from, to) => sheet.index_list(from, to)?,
        }
        sheet.unit = sheet.read_titles()?;
        // Where commas part the cells, a point can only be the decimal mark.
        sheet.decimal = sheet.shown_decimal_mark().or((separator == b',').then_some('.'));
        Ok(sheet)
    }

    fn text(&self, (row, column): Cell) -> &str {
        self.rows[row].cell(column)
    }

    /// The cell's name in a spreadsheet, such as `C4`.
    fn name(&self, (row, column): Cell) -> String {
        let digits = std::iter::successors(Some(column), |it| (it / 26).checked_sub(1));
        let letters: Vec<char> = digits.map(|it| char::from(b'A' + (it % 26) as u8)).collect();
        format!("{}{}", letters.iter().rev().collect::<String>(), self.rows[row].line)
    }

    fn problem(&self, cell: Cell, cause: impl std::fmt::Display) -> Problem {
        let line = self.rows[cell.0].line;
        Problem::new(format!("{}:{line}: cell {} {cause}", self.file, self.name(cell)))
    }

    /// The rows below the header, but for repeats of it.
    fn body(&self) -> Vec<usize> {
        let is_repeat = |row: &usize| self.rows[*row].cells == self.rows[self.header].cells;
        (self.header + 1..self.rows.len()).filter(|row| !is_repeat(row)).collect()
    }

    fn index_matrix(&mut self, separator: u8) -> Result<(), Problem> {
        let labels: Vec<Cell> = (self.body().into_iter())
            .filter_map(|row| Some((row, self.rows[row].label_column()?)))
            .collect();
        for cell in &labels {
            self.senders.entry(label_key(self.text(*cell))).or_default().push(*cell);
        }
        let header = &self.rows[self.header];
        let keys: BTreeSet<String> = header.cells.iter().map(|cell| label_key(cell)).collect();
        let is_region = |cell: &&Cell| {
            let key = label_key(self.text(**cell));
            !key.is_empty() && keys.contains(&key)
        };
        let regions: Vec<Cell> = labels.iter().filter(is_region).copied().collect();
        let side = regions.first().map_or(0, |(_, column)| *column);
        self.shift = usize::from(self.senders.contains_key(&label_key(header.cell(side))));
        self.figure_columns = (0..header.cells.len())
            .filter(|column| column + self.shift != side && !header.cell(*column).is_empty())
            .collect();
        for column in &self.figure_columns {
            let key = label_key(header.cell(*column));
            self.receivers.entry(key).or_default().push((self.header, *column));
        }
        let mut columns = self.figure_columns.clone();
        columns.retain(|it| self.senders.contains_key(&label_key(header.cell(*it))));
        // Spaces cannot show which cells are empty.
        self.is_half = separator != b' ' && self.is_triangle(&regions, &columns);
        let last = columns.last();
        let least = last.filter(|_| !self.is_half).map_or(0, |last| last + self.shift + 1);
        regions.into_iter().try_for_each(|label| self.check_row(label, least))
    }

    /// Whether all the cells on one side of the diagonal are blank. `labels` name the regions down
    /// the side, and `columns`, in ascending order, along the top.
    fn is_triangle(&self, labels: &[Cell], columns: &[usize]) -> bool {
        let mut sides: BTreeSet<bool> = BTreeSet::new();
        for label in labels {
            let Some(own) = self.receivers.get(&label_key(self.text(*label))) else { continue };
            let (diagonal, row) = (own[0].1, &self.rows[label.0]);
            let present = columns.iter().take_while(|column| **column < row.cells.len());
            let filled = present.filter(|column| !is_blank(row.cell(*column + self.shift)));
            sides.extend(filled.filter(|it| **it != diagonal).map(|it| *it < diagonal));
        }
        sides.len() < 2
    }

    /// A cell too many or too few would put figures under the wrong regions.
    fn check_row(&self, (row, side): Cell, least: usize) -> Result<(), Problem> {
        let (cells, header) = (&self.rows[row].cells, &self.rows[self.header]);
        let is_stray = |column: &usize| {
            header.cell(column - self.shift).is_empty()
                && Quantity::parse(&cells[*column]).is_some()
        };
        if let Some(column) = (side + 1..cells.len()).find(is_stray) {
            let cause =
                format!("has {}, and the header has nothing above it", quote(&cells[column]));
            return Err(self.problem((row, column), cause).hint(
                "if commas part the cells, put a number with a decimal comma in quotes, as in \"7,5\"",
            ));
        }
        if cells.len() < least {
            let (from, to) = (quote(&cells[side]), quote(header.cell(least - 1 - self.shift)));
            let cause = format!("is missing: the row of {from} ends before the column of {to}");
            return Err(self.problem((row, cells.len()), cause));
        }
        Ok(())
    }

    fn index_list(&mut self, from: usize, to: usize) -> Result<(), Problem> {
        let (header, mut body) = (&self.rows[self.header], self.body());
        body.retain(|row| !self.text((*row, to)).is_empty());
        let mut columns: BTreeSet<usize> = BTreeSet::new();
        for row in body {
            self.senders.entry(label_key(self.text((row, from)))).or_default().push((row, from));
            self.receivers.entry(label_key(self.text((row, to)))).or_default().push((row, to));
            self.check_row((row, from.min(to)), 0)?;
            let cells = self.rows[row].cells.iter().enumerate();
            columns.extend(cells.filter(|it| Quantity::parse(it.1).is_some()).map(|it| it.0));
        }
        self.figure_columns =
            columns.into_iter().filter(|it| !header.cell(*it).is_empty()).collect();
        match self.figure_columns[..] {
            [_] => Ok(()),
            [] => {
                Err(self.problem((self.header, from), "begins a header with no figures below it"))
            }
            [first, second, ..] => {
                let other = self.name((self.header, first));
                let cause = format!("and cell {other} both head figures; keep only the latencies");
                Err(self.problem((self.header, second), cause))
            }
        }
    }

    /// Returns the unit that the text above the figures declares.
    fn read_titles(&self) -> Result<f64, Problem> {
        let all = |row: usize| (0..self.rows[row].cells.len()).map(move |column| (row, column));
        let is_title = |cell: &Cell| {
            cell.0 < self.header || !self.receivers.contains_key(&label_key(self.text(*cell)))
        };
        let titles: Vec<Cell> = (0..=self.header).flat_map(all).filter(is_title).collect();
        let notes = (self.header + 1..self.rows.len()).filter_map(|row| {
            let mut filled = all(row).filter(|cell| !self.text(*cell).is_empty());
            filled.next().filter(|_| filled.next().is_none())
        });
        let says = |words: &[&str]| {
            titles.iter().copied().chain(notes.clone()).find(|cell| {
                let key = region_key(self.text(*cell));
                words.iter().any(|word| key.contains(word))
            })
        };
        if let (Some(cell), None) = (says(&["rtt", "roundtrip"]), says(&["oneway", "half"])) {
            let cause = format!("says {}, and latencies are one-way", quote(self.text(cell)));
            return Err(self
                .problem(cell, cause)
                .hint("halve the figures if they are round trips, and write \"one-way\" here"));
        }
        let mut declared = titles
            .iter()
            .flat_map(|cell| declared_units(self.text(*cell)).into_iter().map(|it| (*cell, it)));
        let Some((first, unit)) = declared.next() else { return Ok(1.0) };
        match declared.find(|(_, other)| *other != unit) {
            Some((cell, _)) if cell == first => Err(self.problem(cell, "gives two units")),
            Some((cell, _)) => {
                Err(self.problem(cell, format!("and cell {} differ in unit", self.name(first))))
            }
            None => Ok(unit),
        }
    }

    /// The unit of a cell that has none of its own: its column's, or else the file's.
    fn unit_above(&self, column: usize) -> f64 {
        let heading = self.rows[self.header].cell(column.saturating_sub(self.shift));
        let units = self.rows.get(self.header + 1).filter(|_| self.has_row_of_units);
        let units = units.and_then(|row| unit_of_cell(row.cell(column)));
        split_unit(heading).1.or(units).unwrap_or(self.unit)
    }

    /// The decimal mark, if some figures can be read with one mark only, and they agree on it.
    fn shown_decimal_mark(&self) -> Option<char> {
        let units: BTreeMap<usize, f64> = (self.figure_columns.iter())
            .map(|it| (it + self.shift, self.unit_above(it + self.shift)))
            .collect();
        let mut marks: BTreeSet<char> = BTreeSet::new();
        let cells = self.rows[self.header + 1..].iter().flat_map(|it| it.cells.iter().enumerate());
        for (column, cell) in cells {
            if let (Some(unit), Some(quantity)) = (units.get(&column), Quantity::parse(cell))
                && let [(_, mark)] = quantity
                    .readings(|it| Latency::try_from(it * quantity.unit.unwrap_or(*unit)).is_ok())[..]
            {
                marks.insert(mark);
            }
        }
        marks.pop_first().filter(|_| marks.is_empty())
    }

    fn places<'s>(
        &self,
        names: &'s BTreeMap<String, Vec<Cell>>,
        region: &str,
    ) -> Option<&'s [Cell]> {
        names.get(&region_key(region)).map(Vec::as_slice)
    }

    /// Says that the region is not `what` in the file, and suggests one of `names`.
    fn no_such_region(&self, region: &str, what: &str, names: &[Cell]) -> Problem {
        let names = names.iter().map(|cell| quote(self.text(*cell)).trim_matches('"').to_owned());
        let names: BTreeSet<String> = names.take(super::MOST_REGIONS).collect();
        let line = self.rows[self.header].line;
        Problem::new(format!("{}:{line}: no {what} names the region {}", self.file, quote(region)))
            .nearest(region, &names.iter().map(String::as_str).collect::<Vec<&str>>())
    }

    /// The one cell of `cells`, if there is any. They all name `what`.
    fn single(&self, cells: &[Cell], what: &str) -> Result<Option<Cell>, Problem> {
        match cells {
            [first, second, ..] => {
                Err(self.problem(*second, format!("repeats {what}, after {}", self.name(*first))))
            }
            _ => Ok(cells.first().copied()),
        }
    }

    /// The cell for one direction. Only a list may lack it.
    fn locate(&self, from: &str, to: &str) -> Result<Option<Cell>, Problem> {
        let firsts = |names: &BTreeMap<String, Vec<Cell>>| -> Vec<Cell> {
            names.values().map(|cells| cells[0]).collect()
        };
        let (rows, columns) = (self.places(&self.senders, from), self.places(&self.receivers, to));
        if let Layout::List(..) = self.layout {
            if from == to && rows.or(columns).is_none() {
                let names = [firsts(&self.senders), firsts(&self.receivers)].concat();
                return Err(self.no_such_region(from, "row", &names));
            }
            let columns = columns.unwrap_or_default();
            let is_both = |it: &&Cell| columns.binary_search_by_key(&it.0, |cell| cell.0).is_ok();
            let rows = rows.unwrap_or_default().iter().filter(is_both);
            let cells: Vec<Cell> = rows.map(|(row, _)| (*row, self.figure_columns[0])).collect();
            return self.single(&cells, &format!("the latency from {from} to {to}"));
        }
        let column = self.single(columns.unwrap_or_default(), &format!("the region {to}"))?;
        let column =
            column.ok_or_else(|| self.no_such_region(to, "column", &firsts(&self.receivers)))?;
        let row = self.single(rows.unwrap_or_default(), &format!("the region {from}"))?;
        let row = row.ok_or_else(|| self.no_such_region(from, "row", &firsts(&self.senders)))?;
        Ok(Some((row.0, column.1 + self.shift)))
    }

    /// Whether a matrix's corner says `to/from`, which puts the receivers down the side.
    fn is_transposed(&self) -> bool {
        let mut headings = self.rows[self.header].cells.iter();
        matches!(self.layout, Layout::Matrix) && headings.any(|cell| label_key(cell) == "tofrom")
    }

    pub fn latency(&self, from: &str, to: &str) -> Result<Latency, Problem> {
        // A region that the file lacks is a better cause than a pair that it lacks.
        self.locate(to, to)?;
        let (side, top) = if self.is_transposed() { (to, from) } else { (from, to) };
        let (cell, opposite) = (self.locate(side, top)?, self.locate(top, side)?);
        let filled = |cell: Option<Cell>| cell.filter(|cell| !is_blank(self.text(*cell)));
        let is_mirrored = self.is_half && (cell.is_none() || matches!(self.layout, Layout::Matrix));
        let missing = format!("no latency from {from} to {to}");
        match (filled(cell).or(filled(opposite).filter(|_| is_mirrored)), cell) {
            (Some(cell), _) => self.read(cell, from, to),
            (None, _) if from == to => Ok(Latency::default()),
            (None, Some(cell)) => {
                Err(self.problem(cell, format!("is empty, so there is {missing}")))
            }
            (None, None) => Err(Problem::new(format!("{}: there is {missing}", self.file))
                .hint(format!("add a row for {from} and {to}"))),
        }
    }

    fn read(&self, cell: Cell, from: &str, to: &str) -> Result<Latency, Problem> {
        let fail = |cause: &dyn std::fmt::Display| {
            self.problem(cell, format!("({from} to {to}) has {}: {cause}", quote(self.text(cell))))
        };
        let quantity = Quantity::parse(self.text(cell))
            .ok_or_else(|| fail(&"that is no number of milliseconds"))?;
        let value = match quantity.readings(|_| true)[..] {
            [(one, _), (other, _)] if one != other => {
                self.decimal.and_then(|mark| quantity.value(mark)).ok_or_else(|| {
                    fail(&format!("that may be {one} or {other}"))
                        .hint("write it with no thousands separator, and not with three decimals")
                })?
            }
            [(value, _), ..] => value,
            [] => return Err(fail(&"that is no number of milliseconds")),
        };
        let unit = quantity.unit.unwrap_or_else(|| self.unit_above(cell.1));
        Latency::try_from(value * unit).map_err(|cause| fail(&cause))
    }
}
