//! Text that is drawn over itself. Erasing it takes an exact count of the rows that it fills.

use amp_nodes::text::escape_line;
use unicode_width::UnicodeWidthChar;

#[derive(Clone, Copy)]
pub struct Size {
    pub columns: usize,
    pub rows: usize,
}

pub struct LiveView {
    /// The rows as they were drawn.
    rows: Vec<String>,
}

impl LiveView {
    pub const EMPTY: Self = Self { rows: Vec::new() };

    /// The codes that take the view off a terminal that now has this `size`.
    pub fn erase(&mut self, size: Size) -> String {
        // A terminal that has become narrower has folded the rows that no longer fit.
        match self.rows.drain(..).map(|row| fold(&row, size.columns).len()).sum::<usize>() {
            0 => String::new(),
            // The first row is erased by itself. Erasing down from the top corner counts as
            // clearing the screen, and some terminals then copy the view into their history.
            count => format!("\x1b[{count}F\x1b[K\x1b[E\x1b[J\x1b[F"),
        }
    }

    /// The codes that put `text` in the view's place.
    pub fn redraw(&mut self, text: &str, size: Size) -> String {
        let erase = self.erase(size);
        self.rows = text.lines().flat_map(|line| wrap(&escape_line(line), size.columns)).collect();
        // A row that scrolls off the top cannot be erased, and the cursor needs a row too. The
        // middle goes, since a view begins with its heading and ends with its summary.
        let most = size.rows.saturating_sub(1).max(1);
        if self.rows.len() > most {
            let (head, tail) = ((most - 1) / 2, most / 2);
            self.rows.splice(head..self.rows.len() - tail, ["…".to_owned()]);
        }
        // With the terminal's own wrapping off, a letter that it draws wider than we reckon cannot
        // throw out the count.
        let rows: String = self.rows.iter().map(|row| format!("{row}\n")).collect();
        format!("{erase}\x1b[?7l{rows}\x1b[?7h")
    }
}

/// The bytes of `line` that fit in `columns`. That is at least one letter, if it has any.
fn fitting_bytes(line: &str, columns: usize) -> usize {
    let mut width: usize = 0;
    let overflow = line.char_indices().find(|(place, letter)| {
        width += letter.width().unwrap_or(0);
        width > columns && *place > 0
    });
    overflow.map_or(line.len(), |(place, _)| place)
}

/// Breaks `line` at the edge, as a terminal does.
fn fold(mut line: &str, columns: usize) -> Vec<&str> {
    let mut rows: Vec<&str> = Vec::new();
    while rows.is_empty() || !line.is_empty() {
        let (row, rest) = line.split_at(fitting_bytes(line, columns));
        rows.push(row);
        line = rest;
    }
    rows
}

/// Breaks `line` between words where it can.
pub fn wrap(mut line: &str, columns: usize) -> Vec<String> {
    let mut rows: Vec<String> = Vec::new();
    while rows.is_empty() || !line.is_empty() {
        let (fitting, rest) = line.split_at(fitting_bytes(line, columns));
        let splits_word = !rest.is_empty() && !rest.starts_with(' ');
        let end = fitting.rfind(' ').filter(|_| splits_word).unwrap_or(fitting.len());
        rows.push(line[..end].trim_end().into());
        line = line[end..].trim_start();
    }
    rows
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use unicode_width::UnicodeWidthStr;

    use super::*;

    #[test]
    fn a_long_line_wraps_and_is_erased_whole_after_a_resize() {
        let (mut view, size) = (LiveView::EMPTY, Size { columns: 12, rows: 24 });
        view.redraw("NODE\n\nstalled for 12 s at height 16", size);
        assert_eq!(view.rows, ["NODE", "", "stalled for", "12 s at", "height 16"]);
        assert!(view.redraw("NODE\nstalled for", size).starts_with("\x1b[5F"));
        assert!(view.erase(Size { columns: 4, ..size }).starts_with("\x1b[4F"));
        assert_eq!(view.erase(size), "");
    }

    #[test]
    fn a_tall_view_keeps_its_heading_and_its_summary() {
        let mut view = LiveView::EMPTY;
        view.redraw("NODE\nv0\nv1\nv2\nsummary", Size { columns: 80, rows: 4 });
        assert_eq!(view.rows, ["NODE", "…", "summary"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_fits_any_terminal(
            text in "[a 日\u{301}\n\t\x1b]{0,200}",
            columns in 2_usize..30,
            rows in 2_usize..40,
        ) {
            let mut view = LiveView::EMPTY;
            let codes = view.redraw(&text, Size { columns, rows });
            prop_assert!(view.rows.len() < rows && view.rows.iter().all(|it| it.width() <= columns));
            prop_assert_eq!(codes.matches('\n').count(), view.rows.len());
            prop_assert_eq!(codes.matches('\x1b').count(), 2);
        }
    }
}
