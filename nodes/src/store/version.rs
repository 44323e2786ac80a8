//! What to say of a file whose format this release does not read.

pub fn unknown_format(found: u64, latest: u32) -> String {
    let known = if latest == 1 { "format 1".into() } else { format!("formats 1 to {latest}") };
    format!("this is format {found}, and this release reads {known}; use a newer amp-testnet")
}
