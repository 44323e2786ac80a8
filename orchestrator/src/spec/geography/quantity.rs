//! Times as people write them in a cell or a heading: with a decimal point or comma, with digits in
//! groups, and with or without a unit.

/// The milliseconds in a unit.
pub fn unit(word: &str) -> Option<f64> {
    match word.trim().to_lowercase().trim_end_matches('.') {
        "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => Some(1.0),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1e3),
        // People type both the micro sign and the Greek letter.
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "micros" | "microsecond" | "microseconds" => {
            Some(1e-3)
        }
        "ns" | "nanosecond" | "nanoseconds" => Some(1e-6),
        _ => None,
    }
}

/// Splits a label such as `London (ms)` into its name and its unit.
pub fn split_unit(label: &str) -> (&str, Option<f64>) {
    let parts = label.strip_suffix([')', ']']).and_then(|it| it.rsplit_once(['(', '[']));
    // `Virginia (US)` names a country, and `Region(s)` is a plural.
    let parts = parts.filter(|(name, word)| {
        *word != "US" && (*word != "s" || !name.ends_with(char::is_alphabetic))
    });
    match parts.and_then(|(name, word)| Some((name.trim_end(), unit(word)?))) {
        Some((name, unit)) => (name, Some(unit)),
        None => (label, None),
    }
}

/// The units that a title declares, as in `Latency (s)`, `in seconds` or `latency_ms`.
pub fn declared_units(title: &str) -> Vec<f64> {
    let in_brackets = title.split_inclusive([')', ']']).filter_map(|part| split_unit(part).1);
    let words: Vec<&str> =
        title.split(|it: char| !it.is_alphanumeric()).filter(|it| !it.is_empty()).collect();
    let introductions = ["in", "unit", "units", "latency", "latencies", "delay", "way"];
    let introduced = words
        .windows(2)
        .filter(|pair| introductions.contains(&pair[0].to_lowercase().as_str()))
        // `latency us-east-1` names a region.
        .filter(|pair| !pair[1].eq_ignore_ascii_case("us") || title.ends_with("us"))
        .filter_map(|pair| unit(pair[1]));
    // A short word, such as `US`, is more likely to be a name.
    let alone = unit(title.trim()).filter(|_| title.trim().len() > 2);
    in_brackets.chain(introduced).chain(alone).collect()
}

/// Whether a cell says that there is no figure.
pub fn is_blank(cell: &str) -> bool {
    let words = ["", "-", "--", "–", "—", "x", "n/a", "#n/a", "na", "nan", "null", "none"];
    words.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// A number whose decimal mark may not be known yet.
pub struct Quantity {
    digits: String,
    pub unit: Option<f64>,
}

const MARKS: [char; 2] = ['.', ','];

impl Quantity {
    pub fn parse(cell: &str) -> Option<Self> {
        // Spreadsheets keep a number as text in these two ways.
        let cell = cell.trim_start_matches(['\'', '=']).trim_matches('"');
        let number = cell.trim_end_matches(|it: char| !it.is_ascii_digit());
        let unit = match cell[number.len()..].trim() {
            "" | "." => None,
            word => Some(unit(word)?),
        };
        let is_gap = |it: char| it.is_whitespace() || "'’".contains(it);
        let mut groups = number.split(is_gap).skip(1);
        if groups.any(|it| it.bytes().take_while(u8::is_ascii_digit).count() != 3) {
            return None;
        }
        let quantity = Self { digits: number.replace(is_gap, "").replace('−', "-"), unit };
        MARKS.iter().any(|mark| quantity.value(*mark).is_some()).then_some(quantity)
    }

    /// Its value if `decimal` is the decimal mark, and the other mark parts thousands.
    pub fn value(&self, decimal: char) -> Option<f64> {
        let thousands = if decimal == '.' { ',' } else { '.' };
        let (whole, fraction) = self.digits.split_once(decimal).unwrap_or((&self.digits, ""));
        if let Some((first, rest)) = whole.split_once(thousands) {
            let is_grouped = (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && rest.split(thousands).all(|group| group.len() == 3);
            is_grouped.then_some(())?;
        }
        let point = if fraction.is_empty() { "" } else { "." };
        format!("{}{point}{fraction}", whole.replace(thousands, "")).parse().ok()
    }

    /// Its value and its decimal mark under each reading of which `is_possible` approves.
    pub fn readings(&self, is_possible: impl Fn(f64) -> bool) -> Vec<(f64, char)> {
        let all = MARKS.into_iter().filter_map(|mark| Some((self.value(mark)?, mark)));
        all.filter(|(value, _)| is_possible(*value)).collect()
    }
}
