//! The write-ahead log, and its recovery.
#![no_main]

use amp_nodes::store::{WAL, Wal};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (body, tail) = amp_fuzz::split(bytes);
    amp_fuzz::recover_twice(&WAL, body, tail);
    let disk = amp_fuzz::disk_with(&WAL, body, tail);
    let entries = || {
        let mut count: usize = 0;
        Wal::recover(&disk, 0, |_| count += 1).ok().map(|_| count)
    };
    assert_eq!(entries(), entries());
});
