use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const WORDS: Name<String> = Name::new("words.log");

fn disk_with(bytes: &[u8]) -> Disk {
    let disk = Disk::in_memory();
    disk.open(WORDS.0).unwrap().append(bytes).unwrap();
    disk
}

fn recover(disk: &Disk) -> Result<(Log<String>, Vec<String>), StoreError> {
    let mut words = Vec::new();
    let log = Log::recover(disk, &WORDS, |entry| {
        words.push(entry.record);
        Ok(())
    })?;
    Ok((log, words))
}

/// The bytes of a log of three words, and the offset of each.
fn sample() -> (Vec<u8>, Vec<u64>) {
    let (log, _) = recover(&Disk::in_memory()).unwrap();
    let offsets = ["one", "two", "three"].map(|word| log.append(&word.into(), Time::ZERO).unwrap());
    let mut bytes = vec![0; log.length() as usize];
    log.last().1.frames.0.read_at(0, &mut bytes).unwrap();
    (bytes, offsets.into())
}

#[test]
fn a_log_cut_at_any_offset_keeps_its_whole_records_and_takes_new_ones() {
    let (bytes, offsets) = sample();
    for cut in 0..bytes.len() {
        let disk = disk_with(&bytes[..cut]);
        let (log, mut words) = recover(&disk).unwrap();
        assert_eq!(words.len(), offsets[1..].iter().filter(|end| **end <= cut as u64).count());
        log.append(&"new".into(), Time::ZERO).unwrap();
        words.push("new".into());
        assert_eq!(recover(&disk).unwrap().1, words);
    }
}

#[test]
fn a_tail_of_zeros_is_cut_off() {
    let (bytes, _) = sample();
    let (log, words) = recover(&disk_with(&[bytes.as_slice(), &[0; 5000]].concat())).unwrap();
    assert_eq!((words.len(), log.length()), (3, bytes.len() as u64));
}

#[test]
fn a_last_record_whose_last_sectors_were_never_written_is_cut_off() {
    let (mut bytes, _) = sample();
    frame(&"x".repeat(2000), Time::ZERO, &mut bytes);
    bytes[1024..].fill(0);
    assert_eq!(recover(&disk_with(&bytes)).unwrap().1, ["one", "two", "three"]);
}

#[test]
fn a_flipped_bit_in_any_record_is_an_error_that_names_the_file_and_offset() {
    let (bytes, offsets) = sample();
    for place in START as usize..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[place] ^= 0x10;
        let disk = disk_with(&damaged);
        let error = recover(&disk).err().unwrap().to_string();
        let offset = offsets.iter().rfind(|offset| **offset <= place as u64).unwrap();
        assert!(error.starts_with(&format!("words.log: damaged at offset {offset}:")), "{error}");
        assert_eq!(disk.open(WORDS.0).unwrap().length(), bytes.len() as u64);
    }
}

#[test]
fn an_unknown_format_is_refused_by_name() {
    let (mut bytes, _) = sample();
    bytes[8] = 9;
    let error = recover(&disk_with(&bytes)).err().unwrap().to_string();
    assert!(error.starts_with("words.log: this is format 9"), "{error}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn garbage_after_a_log_never_yields_a_record(garbage: Vec<u8>) {
        let (bytes, _) = sample();
        match recover(&disk_with(&[bytes, garbage].concat())) {
            Ok((_, words)) => prop_assert_eq!(words, ["one", "two", "three"]),
            Err(error) => prop_assert!(error.to_string().contains("damaged at offset")),
        }
    }
}
