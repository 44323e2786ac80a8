//! What to say of a file whose format this release does not read.

pub fn unknown_format(found: u64, known: u32) -> String {
    format!(
        "this is format {found}, and this release reads format {known}; use a newer amp-testnet"
    )
}
