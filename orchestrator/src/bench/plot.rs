//! Bar charts as SVG, with no script and no outside font.

use std::fmt;

const COLOURS: [&str; 4] = ["#1f6fb2", "#d9822b", "#8a8f98", "#3c9a5f"];
const WIDTH: usize = 720;
const LABEL_WIDTH: usize = 150;
const BAR_WIDTH: f64 = 480.0;
const ROW: usize = 20;
const TOP: usize = 64;

/// Groups of bars from zero, one bar for each series. All its text is ours, so none is escaped.
pub struct Chart {
    /// The file's name, without its extension.
    pub name: String,
    title: String,
    series: &'static [&'static str],
    groups: Vec<(String, Vec<f64>)>,
}

impl Chart {
    pub fn new(name: &str, title: &str, series: &'static [&'static str]) -> Self {
        Self { name: name.into(), title: title.into(), series, groups: Vec::new() }
    }

    pub fn add(&mut self, label: String, values: &[f64]) {
        self.groups.push((label, values.to_vec()));
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group_height = ROW * self.series.len() + ROW / 2;
        let (height, title) = (TOP + group_height * self.groups.len() + ROW / 2, &self.title);
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(f, r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#)?;
        writeln!(f, r#"<text x="12" y="24" font-size="15" font-weight="bold">{title}</text>"#)?;
        for ((name, colour), x) in self.series.iter().zip(COLOURS).zip((LABEL_WIDTH..).step_by(170))
        {
            writeln!(f, r#"<rect x="{x}" y="38" width="12" height="12" fill="{colour}"/>"#)?;
            writeln!(f, r#"<text x="{x}" dx="17" y="49">{name}</text>"#)?;
        }
        let values = self.groups.iter().flat_map(|(_, values)| values);
        let most = values.copied().fold(f64::MIN_POSITIVE, f64::max);
        for ((label, values), top) in self.groups.iter().zip((TOP..).step_by(group_height)) {
            let middle = top + ROW * self.series.len() / 2 + 3;
            writeln!(
                f,
                r#"<text x="{LABEL_WIDTH}" dx="-8" y="{middle}" text-anchor="end">{label}</text>"#
            )?;
            for ((value, colour), y) in values.iter().zip(COLOURS).zip((top..).step_by(ROW)) {
                let width = value.max(0.0) / most * BAR_WIDTH;
                let (end, digits) = (LABEL_WIDTH as f64 + width, usize::from(value.abs() < 100.0));
                writeln!(
                    f,
                    r#"<rect x="{LABEL_WIDTH}" y="{y}" width="{width:.1}" height="17" fill="{colour}"/>"#
                )?;
                writeln!(
                    f,
                    r#"<text x="{end:.1}" dx="5" y="{y}" dy="13">{value:.digits$}</text>"#
                )?;
            }
        }
        writeln!(f, "</svg>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_in_proportion_and_a_loss_has_only_its_number() {
        let mut chart = Chart::new("name", "title", &["a", "b", "c"]);
        chart.add("group".into(), &[200.0, 50.0, -3.0]);
        let svg = chart.to_string();
        for expected in [r#"width="480.0""#, r#"width="120.0""#, r#"width="0.0""#, ">-3.0<"] {
            assert!(svg.contains(expected), "{expected} is not in {svg}");
        }
    }
}
