//! Reads the JSON that a client sent, so that a mistake is reported with the name of its field.

use std::fmt::Display;

use serde::Deserialize;

use super::{Json, Rejection};

/// The most of a client's own text that an error repeats, in characters.
const QUOTED_CHARS: usize = 400;

/// Reads `request` as a `T`. If it is none, the rejection names the field that is at fault.
pub fn read_request<'a, T: Deserialize<'a>>(request: &'a Json) -> Result<T, Rejection> {
    serde_path_to_error::deserialize(request).map_err(|error| Rejection::new(name_field(&error)))
}

/// The error, after the path to its field, such as `links[0].id`.
#[doc(hidden)]
pub fn name_field(error: &serde_path_to_error::Error<impl Display>) -> String {
    let mut cause = shorten(&error.inner().to_string());
    for (name, most) in [("u32", u32::MAX.into()), ("u64", u64::MAX)] {
        if let Some(start) = cause.strip_suffix(name).filter(|it| it.ends_with("expected ")) {
            cause = format!("{start}a whole number from 0 to {most}");
        }
    }
    // A question mark stands for a key that could not be read.
    match shorten(&error.path().to_string()).trim_end_matches(['?', '.']) {
        "" => cause,
        path => format!("`{path}`: {cause}"),
    }
}

/// Cuts out the middle, since a message ends with what was expected.
fn shorten(text: &str) -> String {
    let mut starts = text.char_indices().map(|(offset, _)| offset);
    match (starts.nth(QUOTED_CHARS / 2), starts.nth_back(QUOTED_CHARS / 2)) {
        (Some(from), Some(to)) => format!("{}…{}", &text[..from], &text[to..]),
        _ => text.into(),
    }
}
