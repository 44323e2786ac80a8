//! The timeline's faults. Each has a row of its own, whose label wraps, so none can hide another.

use amp_nodes::text::escape_line;
use maud::{Markup, html};

use super::{
    axis::{Axis, percent},
    duration, more,
};
use crate::web::history::FaultSpan;

const MOST_SPANS: usize = 300;
/// In percent, so that the briefest fault still shows.
const LEAST_WIDTH: f64 = 0.6;

pub struct FaultRows<'a> {
    /// A fault that came more than once has all its spans in one row.
    rows: Vec<Vec<&'a FaultSpan>>,
    /// The spans in the time shown, drawn or not.
    count: usize,
    axis: Axis,
    now_ms: u64,
}

impl<'a> FaultRows<'a> {
    pub fn new(spans: &'a [FaultSpan], axis: Axis, now_ms: u64) -> Self {
        let shown = spans.iter().filter(|span| span.to_ms.is_none_or(|ms| ms > axis.start_ms()));
        let mut rows: Vec<Vec<&FaultSpan>> = Vec::new();
        for span in shown.clone().take(MOST_SPANS) {
            match rows.iter_mut().find(|row| row[0].id == span.id && row[0].label == span.label) {
                Some(row) => row.push(span),
                None => rows.push(vec![span]),
            }
        }
        Self { rows, count: shown.count(), axis, now_ms }
    }

    fn rect(&self, span: &FaultSpan, content: Markup) -> Markup {
        let from = self.axis.x(span.from_ms).min(100.0 - LEAST_WIDTH);
        let width = (self.axis.x(span.to_ms.unwrap_or(self.now_ms)) - from).max(LEAST_WIDTH);
        html! { rect class=(span.sort) x=(percent(from)) width=(percent(width)) height="100%" { (content) } }
    }

    /// Tints a chart for as long as each fault was in force.
    pub fn bands(&self) -> Markup {
        html! { g.bands { @for span in self.rows.iter().flatten() { (self.rect(span, html! {})) } } }
    }

    fn tip(&self, span: &FaultSpan) -> Markup {
        let time = |ms: u64| duration(self.axis.since_origin(ms));
        html! { title {
            "from " (time(span.from_ms)) ", at height " (span.from_height)
            @if let Some(ms) = span.to_ms { ", to " (time(ms)) }
        } }
    }

    pub fn render(&self) -> Markup {
        html! {
            h3 { "Faults" @if self.rows.is_empty() { " " span.note { "none" } } }
            @for row in &self.rows {
                div class={ "span " (row[0].sort) } {
                    // An id that reads from right to left must not carry the label along.
                    p { @if let Some(id) = &row[0].id { b { bdi { (escape_line(id)) } } " " } (row[0].label) }
                    svg height="6" { @for span in row { (self.rect(span, self.tip(span))) } }
                }
            }
            (more(self.count, MOST_SPANS, "fault"))
        }
    }
}
