//! Writes every log in the order of appends and syncs that a node follows, and then damages it.

use std::{collections::BTreeMap, io, ops::Range};

use amp::{
    codec,
    crypto::SecretKey,
    types::{
        Ballot, ConsensusMessage, Decision, Evidence, Header, Height, Payload, PayloadRecord,
        ProposerId, ProposerRecord, Transaction, ValidatorId, Vote, VoteKind, WalEntry, WalEvent,
    },
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::store::{
    BLOCKS, DECISIONS, EVIDENCE, PAYLOADS, PROPOSER, SIGNED, WAL, Wal,
    disk::Repairs,
    log::{format::MAGIC, frames::Frames},
};

const LOGS: [&str; 7] =
    [WAL.0, SIGNED.0, DECISIONS.0, PAYLOADS.0, BLOCKS.0, EVIDENCE.0, PROPOSER.0];

enum Operation {
    Append(&'static str, Vec<u8>),
    Sync(&'static str),
    StartWalOver,
}

struct Writer {
    rng: ChaCha8Rng,
    operations: Vec<Operation>,
}

/// A record's body, whatever its type.
#[derive(Debug, PartialEq, BorshSerialize)]
struct Raw(Vec<u8>);

impl BorshDeserialize for Raw {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let mut bytes: Vec<u8> = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| Self(bytes))
    }
}

impl Writer {
    fn append(&mut self, log: &'static str, record: &impl BorshSerialize) {
        let mut bytes: Vec<u8> = Vec::new();
        frame(record, Time::from_millis(1 + self.operations.len() as u64), &mut bytes);
        self.operations.push(Operation::Append(log, bytes));
    }

    fn sync(&mut self, log: &'static str) {
        self.operations.push(Operation::Sync(log));
    }

    fn noise(&mut self, lengths: Range<usize>) -> Vec<u8> {
        (0..self.rng.random_range(lengths)).map(|_| self.rng.random()).collect()
    }

    /// Noise that is padded with zeros, as the `bytes` application's transactions are.
    fn padded(&mut self) -> Vec<u8> {
        [self.noise(8..900), vec![0; self.rng.random_range(0..2500)]].concat()
    }

    fn vote(&mut self, height: Height, kind: VoteKind) -> Ballot {
        let statement = Vote { height, round: 0, kind, validator: ValidatorId(0), value: None };
        let signature = codec::decode(&self.noise(64..65)).unwrap();
        Ballot { vote: amp::crypto::Signed { statement, signature }, extension: None }
    }

    fn payloads(&mut self, key: &SecretKey) {
        for sequence in 0..self.rng.random_range(1..3) {
            let body = self.padded();
            let (proposer, body_hash) = (ProposerId(0), Payload::hash_body(&body));
            let header = Header {
                proposer,
                key: key.public(),
                sequence,
                fifo: false,
                expiry: None,
                body_hash,
            };
            let signature = codec::decode(&self.noise(64..65)).unwrap();
            let header = amp::crypto::Signed { statement: header, signature };
            self.append(PAYLOADS.0, &PayloadRecord::Held(Payload { header, body: body.into() }));
        }
    }

    fn sign(&mut self, height: Height, kind: VoteKind) {
        for _ in 0..self.rng.random_range(0..12) {
            let event = WalEvent::Heard(ConsensusMessage::Vote(self.vote(height, kind)));
            self.append(WAL.0, &WalEntry { height, event });
        }
        let message = ConsensusMessage::Vote(self.vote(height, kind));
        self.append(WAL.0, &WalEntry { height, event: WalEvent::Signed(message.clone()) });
        self.sync(WAL.0);
        self.append(SIGNED.0, &message);
    }

    fn decide(&mut self, height: Height) {
        let fixture = "/../orchestrator/tests/fixtures/format-1/nodes/v0";
        let disk = Disk::read_only([env!("CARGO_MANIFEST_DIR"), fixture].concat().as_ref());
        let real = Log::open(&disk, &DECISIONS).unwrap().reader().nth(1).unwrap();
        let mut decision: Decision = real.unwrap().record;
        decision.commit.height = height;
        self.append(DECISIONS.0, &decision);
        let block = self.noise(100..2000);
        self.append(BLOCKS.0, &block);
    }

    fn propose(&mut self, height: Height) {
        let id = codec::decode(&self.noise(32..33)).unwrap();
        for _ in 0..self.rng.random_range(0..9) {
            self.append(PROPOSER.0, &ProposerRecord::Ordered { ids: vec![id; 3], height });
        }
        let transactions = (0..2).map(|_| Transaction::new(1, 1, 9, self.padded())).collect();
        self.append(PROPOSER.0, &ProposerRecord::Accepted(transactions));
        if self.rng.random() {
            self.append(PROPOSER.0, &ProposerRecord::Cut { id, count: 2, height });
        }
        self.sync(PROPOSER.0);
    }

    /// Twelve heights that the validator signs at, with others between that it only catches up on.
    /// The WAL starts over after the sixth.
    fn history(seed: u64) -> Self {
        let mut it = Self { rng: ChaCha8Rng::seed_from_u64(seed), operations: Vec::new() };
        let (key, mut height) = (SecretKey::from_seed([1; 32]), 1);
        for turn in 1..=12 {
            it.sign(height, VoteKind::Prevote);
            it.payloads(&key);
            it.sync(PAYLOADS.0);
            it.sign(height, VoteKind::Precommit);
            it.payloads(&key);
            for _ in 0..it.rng.random_range(1..4) {
                it.decide(height);
                height += 1;
            }
            it.sync(DECISIONS.0);
            if turn == 6 {
                it.sync(SIGNED.0);
                it.operations.push(Operation::StartWalOver);
            }
            let votes = [0, 1].map(|_| it.vote(height, VoteKind::Prevote).vote);
            it.append(EVIDENCE.0, &Evidence::Votes(votes));
            it.sync(EVIDENCE.0);
            it.propose(height);
        }
        it
    }
}

/// Returns the disk, and how much of each log is synced.
fn perform(operations: &[Operation]) -> (Disk, BTreeMap<&'static str, u64>) {
    let disk = Disk::in_memory();
    let logs = BTreeMap::from(LOGS.map(|name| (name, recover(&disk, name).unwrap())));
    let mut synced = BTreeMap::from(LOGS.map(|name| (name, START)));
    for operation in operations {
        match operation {
            Operation::Append(log, bytes) => drop(logs[log].append_framed(bytes).unwrap()),
            Operation::Sync(log) => {
                logs[log].sync().unwrap();
                synced.insert(log, logs[log].length());
            }
            Operation::StartWalOver => {
                logs[WAL.0].truncate(START).unwrap();
                synced.insert(WAL.0, START);
            }
        }
    }
    (disk, synced)
}

fn recover(disk: &Disk, name: &'static str) -> Result<Log<Raw>, StoreError> {
    Log::recover(disk, &Name::new(name), |_| Ok(()))
}

/// Where a reader ends.
fn read_to_end(disk: &Disk, name: &'static str) -> Result<u64, StoreError> {
    let mut reader = Log::<Raw>::open(disk, &Name::new(name))?.reader();
    reader.try_for_each(|entry| entry.map(drop)).map(|()| reader.offset)
}

fn bytes_of(disk: &Disk, name: &'static str) -> Vec<u8> {
    let frames = Frames(disk.open(name).unwrap());
    frames.bytes(0..frames.0.length()).unwrap()
}

/// A copy of the disk in which `edit` has changed one log.
fn edited(disk: &Disk, name: &'static str, edit: impl FnOnce(&mut Vec<u8>)) -> Disk {
    let mut files = BTreeMap::from(LOGS.map(|log| (log, bytes_of(disk, log))));
    edit(files.get_mut(name).unwrap());
    let copy = Disk::in_memory();
    for (log, bytes) in files {
        copy.open(log).unwrap().append(&bytes).unwrap();
    }
    copy
}

fn assert_refused(disk: &Disk, name: &'static str, case: &str) {
    let before = bytes_of(disk, name);
    for result in [read_to_end(disk, name).map(drop), recover(disk, name).map(drop)] {
        let error = result.expect_err(&format!("{name}, {case}")).to_string();
        assert!(error.starts_with(&format!("{name}: damaged at offset")), "{error}");
    }
    assert!(bytes_of(disk, name) == before);
}

#[test]
fn any_power_loss_keeps_all_that_was_synced_and_readers_end_where_recovery_cuts() {
    let mut repairs = BTreeMap::from(LOGS.map(|name| (name, Repairs::default())));
    for seed in 0..8 {
        let Writer { mut rng, operations } = Writer::history(seed);
        for moment in 0..operations.len() {
            let (disk, synced) = perform(&operations[..moment]);
            let written = LOGS.map(|name| bytes_of(&disk, name));
            disk.lose_power(&mut rng).unwrap();
            disk.set_fault(None);
            let ends = LOGS.map(|name| read_to_end(&disk, name).unwrap());
            for ((name, written), end) in LOGS.into_iter().zip(written).zip(ends) {
                assert_eq!(recover(&disk, name).unwrap().length(), end);
                assert!(end >= synced[name] && written.starts_with(&bytes_of(&disk, name)));
                let (made, total) = (disk.take_repairs(), repairs.get_mut(name).unwrap());
                total.torn_tails += made.torn_tails;
                total.zeroed_sectors += made.zeroed_sectors;
            }
        }
    }
    assert!(repairs.values().all(|it| it.torn_tails > 0 && it.zeroed_sectors > 0), "{repairs:?}");
}

#[test]
fn every_signature_outlives_power_losses_also_during_recovery() {
    let signatures = |disk: &Disk| -> Vec<ConsensusMessage> {
        Log::open(disk, &SIGNED).unwrap().reader().map(|it| it.unwrap().record).collect()
    };
    for seed in 0..50 {
        let Writer { mut rng, operations } = Writer::history(seed);
        let (disk, _) = perform(&operations);
        let signed = signatures(&disk);
        for _ in 0..3 {
            disk.lose_power(&mut rng).unwrap();
            disk.set_fault(None);
            Wal::recover(&disk, 0, drop).unwrap();
            assert_eq!(signatures(&disk), signed);
        }
    }
}

#[test]
fn a_flipped_bit_is_refused_even_in_a_last_record_that_is_padded_with_zeros() {
    for seed in 0..10 {
        let Writer { mut rng, operations } = Writer::history(seed);
        let (disk, _) = perform(&operations);
        for name in LOGS {
            let length = bytes_of(&disk, name).len();
            for _ in 0..30 {
                let place = rng.random_range(length.saturating_sub(5000).max(12)..length);
                let mut is_like_a_hole = false;
                let disk = edited(&disk, name, |bytes| {
                    bytes[place] ^= 1 << rng.random_range(0..8);
                    is_like_a_hole = frames::is_zero(
                        &bytes[place..length.min((place + 1).next_multiple_of(512))],
                    );
                });
                if !is_like_a_hole {
                    assert_refused(&disk, name, &format!("seed {seed}, byte {place}"));
                }
            }
        }
    }
}

#[test]
fn a_zeroed_sector_in_a_synced_part_is_refused_and_anywhere_in_the_blocks_is_repaired() {
    for seed in 0..10 {
        let (disk, synced) = perform(&Writer::history(seed).operations);
        for name in LOGS {
            let bytes = bytes_of(&disk, name);
            // Only what follows a hole can show that it was synced.
            let end = match name {
                name if name == BLOCKS.0 => bytes.len(),
                name if name == SIGNED.0 => synced[name] as usize,
                _ => bytes.len() * 2 / 3,
            };
            for start in (0..end).step_by(512) {
                let sector = start..bytes.len().min(start + 512);
                let disk = edited(&disk, name, |bytes| bytes[sector.clone()].fill(0));
                if name == BLOCKS.0 {
                    assert!(recover(&disk, name).unwrap().length() <= START.max(start as u64));
                } else if !frames::is_zero(&bytes[sector]) {
                    assert_refused(&disk, name, &format!("seed {seed}, sector at {start}"));
                }
            }
        }
    }
}

#[test]
fn a_hole_over_the_last_signature_but_one_is_refused() {
    for seed in 0..10 {
        let (disk, _) = perform(&Writer::history(seed).operations);
        let entries = Log::open(&disk, &WAL).unwrap().reader().map(Result::unwrap);
        let signed = entries.filter(|it| matches!(it.record.event, WalEvent::Signed(_)));
        let offsets: Vec<usize> = signed.map(|it| it.offset as usize).collect();
        let [.., hidden, last] = offsets[..] else { panic!("too few signatures") };
        let hole = hidden..(hidden + 1).next_multiple_of(512);
        if hole.end <= last {
            assert_refused(&edited(&disk, WAL.0, |it| it[hole].fill(0)), WAL.0, "a hidden sync");
        }
    }
}

#[test]
fn a_log_whose_start_never_reached_the_disk_starts_over() {
    let (disk, _) = perform(&[]);
    for (name, length) in LOGS.into_iter().flat_map(|name| [(name, 5), (name, 12)]) {
        let disk = edited(&disk, name, |bytes| *bytes = vec![0; length]);
        assert_eq!(read_to_end(&disk, name).unwrap(), START);
        recover(&disk, name).unwrap();
        assert!(bytes_of(&disk, name).starts_with(MAGIC));
        assert_eq!(disk.take_repairs(), Repairs { torn_tails: 0, zeroed_sectors: 1 });
        assert_eq!(disk.take_repairs(), Repairs::default());
    }
}

#[test]
fn what_a_restart_has_read_outlives_a_power_loss() {
    for seed in 0..20 {
        let disk = Disk::in_memory();
        recover(&disk, WAL.0).unwrap().append(&Raw(vec![7; 100]), Time::ZERO).unwrap();
        let length = recover(&disk, WAL.0).unwrap().length();
        disk.lose_power(&mut ChaCha8Rng::seed_from_u64(seed)).unwrap();
        assert_eq!(read_to_end(&disk, WAL.0).unwrap(), length);
    }
}

#[test]
fn signatures_outlive_a_power_loss_after_the_wal_starts_over() {
    for seed in 0..5 {
        let mut writer = Writer { rng: ChaCha8Rng::seed_from_u64(seed), operations: Vec::new() };
        let message = ConsensusMessage::Vote(writer.vote(1, VoteKind::Prevote));
        let entry = |event| WalEntry { height: 1, event };
        let disk = Disk::in_memory();
        let mut wal = Wal::recover(&disk, 0, drop).unwrap();
        for _ in 0..crate::limits::WAL_BYTES / 64 {
            wal.append(&entry(WalEvent::Heard(message.clone())), Time::ZERO);
        }
        wal.append(&entry(WalEvent::Signed(message.clone())), Time::ZERO);
        wal.sync().unwrap();
        wal.release(1, false).unwrap();
        disk.lose_power(&mut writer.rng).unwrap();
        assert_eq!(read_to_end(&disk, WAL.0).unwrap(), START);
        let signed = Log::open(&disk, &SIGNED).unwrap().reader().map(|it| it.unwrap().record);
        assert_eq!(signed.collect::<Vec<_>>(), [message]);
    }
}
