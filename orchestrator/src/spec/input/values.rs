//! The kinds of value that testnets and steps hold. Each reads from text too, for command lines.

use std::{net::IpAddr, time::Duration};

use amp::types::NodeName;
use amp_nodes::scope::Span;

use super::{
    Problem,
    field::{Field, Read},
    quote,
};

/// Long enough for any test, and short enough that no sum of them overflows.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

fn text(field: &Field) -> String {
    field.value.as_str().map_or_else(|| field.value.to_string(), |text| text.trim().to_owned())
}

impl Read for String {
    fn read(field: &Field) -> Result<Self, Problem> {
        field.value.as_str().map(String::from).ok_or_else(|| field.expected("text in quotes"))
    }
}

impl Read for bool {
    fn read(field: &Field) -> Result<Self, Problem> {
        text(field).to_lowercase().parse().map_err(|_| field.expected("true or false"))
    }
}

impl Read for f64 {
    fn read(field: &Field) -> Result<Self, Problem> {
        text(field).trim_end_matches('%').trim().parse().map_err(|_| field.expected("a number"))
    }
}

macro_rules! whole_numbers {
    ($($number:ty),*) => {$(
        impl Read for $number {
            fn read(field: &Field) -> Result<Self, Problem> {
                let is_large = text(field).parse::<u128>().is_ok();
                let most = format!("at most {}", Self::MAX);
                let what = if is_large { &most } else { "a whole number, 0 or more" };
                text(field).parse().map_err(|_| field.expected(what))
            }
        }
    )*};
}
whole_numbers!(u16, u32, u64, usize);

impl Read for IpAddr {
    fn read(field: &Field) -> Result<Self, Problem> {
        text(field).parse().map_err(|_| field.expected("an IP address"))
    }
}

impl Read for NodeName {
    fn read(field: &Field) -> Result<Self, Problem> {
        text(field).parse().map_err(|cause| field.problem(cause))
    }
}

impl<T: Read> Read for Vec<T> {
    fn read(field: &Field) -> Result<Self, Problem> {
        field.each(T::read)
    }
}

/// Reads `text`, which is all of `field` or all but its sign.
fn duration(field: &Field, text: &str) -> Result<Duration, Problem> {
    if text != "0" && text.parse::<f64>().is_ok() {
        let given = self::text(field);
        let problem =
            field.problem(format!("`{}` is a duration, and {given} has no unit", field.key()));
        return Err(problem.hint(format!("write \"{given}ms\" or \"{given}s\"")));
    }
    // To the parser, a capital M means months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(field.expected("at most a year")),
        Err(_) => Err(field.expected("a duration such as \"500ms\" or \"1.5s\"")),
    }
}

impl Read for Duration {
    fn read(field: &Field) -> Result<Self, Problem> {
        duration(field, &text(field))
    }
}

/// A duration that may have a sign, as in `"-1h"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedMillis(pub i64);

impl Read for SignedMillis {
    fn read(field: &Field) -> Result<Self, Problem> {
        let text = text(field);
        let (sign, rest) = match text.strip_prefix(['-', '−']) {
            Some(rest) => (-1, rest),
            None => (1, text.strip_prefix('+').unwrap_or(&text)),
        };
        match duration(field, rest)? {
            short if !short.is_zero() && short.as_millis() == 0 => {
                Err(field.expected("0, or at least 1ms"))
            }
            duration => Ok(Self(sign * duration.as_millis() as i64)),
        }
    }
}

/// `5`, `"5..9"` with both ends included, `"5.."`, or a list of those.
impl Read for Span {
    fn read(field: &Field) -> Result<Self, Problem> {
        let range = |field: &Field| {
            let text = text(field);
            let (first, last) = text.split_once("..").unwrap_or((&text, &text));
            let last = last.trim_start_matches('=').trim();
            let last = if last.is_empty() { Some(u64::MAX) } else { last.parse().ok() };
            let range = first.trim().parse().ok().zip(last).map(|(first, last)| first..=last);
            range
                .filter(|it| !it.is_empty())
                .ok_or_else(|| field.expected("a number, or a range such as \"5..9\""))
        };
        match field.each(range)? {
            ranges if ranges.is_empty() => Err(field.expected("at least one number")),
            ranges => Ok(Self(ranges)),
        }
    }
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRate(pub u64);

impl Read for ByteRate {
    fn read(field: &Field) -> Result<Self, Problem> {
        let hint = "write a rate such as \"500kB/s\", \"1MiB/s\" or \"10Mbit/s\"";
        let text = text(field);
        if text.parse::<f64>().is_ok() {
            return Err(field
                .problem(format!("the rate {text} has no unit: bits or bytes?"))
                .hint(hint));
        }
        let (number, unit) = text.split_at(text.find(|it: char| it.is_alphabetic()).unwrap_or(0));
        let unit = unit.strip_suffix("/s").unwrap_or(unit);
        let prefixes = [
            ("", 1.0),
            ("k", 1e3),
            ("m", 1e6),
            ("g", 1e9),
            ("ki", 1024.0),
            ("mi", 1_048_576.0),
            ("gi", 1_073_741_824.0),
        ];
        let scale = [("bit", 0.125), ("bps", 0.125), ("Bps", 1.0), ("B", 1.0)]
            .into_iter()
            .find_map(|(name, bytes)| {
                let prefix = unit.strip_suffix(name)?.to_lowercase();
                prefixes
                    .into_iter()
                    .find(|(name, _)| *name == prefix)
                    .map(|(_, scale)| scale * bytes)
            });
        let rate =
            number.trim().parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
        let rate = rate.filter(|rate| (1.0..=1e12).contains(rate)).map(|rate| Self(rate as u64));
        rate.ok_or_else(|| {
            field.problem(format!("{} is no rate from 1B/s to 1000GB/s", quote(&text))).hint(hint)
        })
    }
}
