//! Every other log. The first byte chooses which.
#![no_main]

use amp_fuzz::recover_twice;
use amp_nodes::store::{BLOCKS, DECISIONS, EVIDENCE, PAYLOADS, PROPOSER, SHARES, SIGNED};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((choice, rest)) = bytes.split_first() else { return };
    let (body, tail) = amp_fuzz::split(rest);
    match choice % 7 {
        0 => recover_twice(&DECISIONS, body, tail),
        1 => recover_twice(&PAYLOADS, body, tail),
        2 => recover_twice(&BLOCKS, body, tail),
        3 => recover_twice(&EVIDENCE, body, tail),
        4 => recover_twice(&SIGNED, body, tail),
        5 => recover_twice(&SHARES, body, tail),
        _ => recover_twice(&PROPOSER, body, tail),
    }
});
