//! Nothing runs twice or outside its lifetime, the chain runs again to the same receipts and
//! states, and the application's invariants hold after each block.

use std::collections::HashMap;

use amp::{
    app::{BlockInfo, State},
    codec,
    crypto::{Hash, PayloadId},
    limits::RECEIPT_NOTE_BYTES,
    types::{Height, Receipt, Status, Transaction},
};
use amp_nodes::store::StoreError;

use crate::{
    audit::{
        contents, ledger,
        property::{Property, PropertyKind},
        reader::{BlockVersion, ChainReader, HeightRecords},
        report::{Tally, Violation},
    },
    console::list,
};

pub const KIND: PropertyKind = PropertyKind {
    name: "execution",
    needs_fault_budget: false,
    create: || Box::<Execution>::default(),
};

#[derive(Default)]
struct Execution {
    replay: Option<Replay>,
    /// After one difference every later state differs, so the replay ends there.
    has_stopped: bool,
    /// What a checkpoint has of the replay, until the next block is run.
    saved: Option<SavedReplay>,
}

/// The height, the application's snapshot, and the reference ledger.
type SavedReplay = (Height, Vec<u8>, Option<ledger::SavedLedger>);

struct Replay {
    state: Box<dyn State>,
    ledger: Option<ledger::ReferenceLedger>,
}

/// What went wrong in a block, and in which payload.
type Flaw = (Option<PayloadId>, String);

impl Replay {
    fn new(reader: &ChainReader) -> Self {
        let app = &*reader.input.app;
        let ledger = (app.name() == ledger::NAME).then(|| ledger::ReferenceLedger::new(app));
        Self { state: app.genesis(), ledger }
    }

    /// The state after `height`, as a validator that restarts there would have it.
    fn save(&self, height: Height) -> Result<SavedReplay, Flaw> {
        let none = || (None, "made a snapshot, and the application now gives none".to_owned());
        let bytes = self.state.snapshot().ok_or_else(none)?.into_bytes();
        Ok((height, bytes, self.ledger.as_ref().map(ledger::ReferenceLedger::save)))
    }

    fn resume((height, bytes, ledger): &SavedReplay, reader: &ChainReader) -> Result<Self, Flaw> {
        let mut this = Self::new(reader);
        this.state = reader.input.app.restore(bytes).map_err(|cause| {
            (None, format!("went on from the snapshot of height {height}, which the application cannot restore: {cause}"))
        })?;
        this.ledger.iter_mut().zip(ledger.clone()).for_each(|(model, saved)| model.resume(saved));
        Ok(this)
    }

    /// Runs what the receipts say ran, in their order, which other properties vouch for.
    fn run(&mut self, version: &BlockVersion) -> Result<(), Flaw> {
        let block = &version.block;
        let (epoch, time_ms) =
            (block.stamp.map_or(0, |it| it.epoch), block.stamp.map(|it| it.time_ms));
        self.state.begin_block(&BlockInfo::new(block.height, epoch, time_ms));
        let all = version.payloads.values().flat_map(|(_, transactions)| transactions);
        let transactions: HashMap<&Hash, &Transaction> = all.map(|(hash, it)| (hash, it)).collect();
        let mut breach: Option<Flaw> = None;
        let flaw_in = |receipt: &Receipt, cause: String| -> Flaw {
            let (hash, status, note) = (receipt.hash.short(), receipt.status, &receipt.note);
            let message = format!("gave transaction {hash} {status} {note:?}, and {cause}");
            (block.payloads.get(receipt.payload as usize).copied(), message)
        };
        let receipts = || block.receipts.iter().filter(|it| it.status.ran());
        let find = |receipt: &Receipt| {
            let transaction = transactions.get(&receipt.hash).copied();
            transaction.ok_or_else(|| flaw_in(receipt, "it is in no payload".into()))
        };
        let ran: Vec<&Transaction> = receipts().map(find).collect::<Result<_, _>>()?;
        let outcomes = self.state.execute_block(&ran);
        if outcomes.len() != ran.len() {
            let (given, due) = (outcomes.len(), ran.len());
            return Err((
                None,
                format!("ran {due} transactions, and `execute_block` gives {given} outcomes"),
            ));
        }
        for ((receipt, transaction), outcome) in receipts().zip(&ran).zip(outcomes) {
            let flaw = |cause: String| flaw_in(receipt, cause);
            let (status, mut note) = match outcome {
                Ok(note) => (Status::Ok, note),
                Err(rejection) => (Status::Failed, rejection.to_string()),
            };
            note.truncate(note.floor_char_boundary(RECEIPT_NOTE_BYTES));
            if (status, &note) != (receipt.status, &receipt.note) {
                return Err(flaw(format!("running it again gives {status} {note:?}")));
            }
            if let Some(due) = self.ledger.as_mut().map(|model| model.execute(transaction))
                && due != (status == Status::Ok).then_some(note)
            {
                let due = due.map_or_else(|| "failed".into(), |note| format!("ok {note:?}"));
                breach.get_or_insert_with(|| flaw(format!("the ledger's rules give {due}")));
            }
        }
        let hash = self.state.state_hash();
        if hash != block.state_hash {
            let (logged, again) = (block.state_hash.short(), hash.short());
            return Err((
                None,
                format!("reached state {logged}, and a second run reaches {again}"),
            ));
        }
        if !ran.is_empty()
            && let Err(cause) = self.state.check_invariants()
        {
            return Err((None, format!("broke an invariant of the application: {cause}")));
        }
        breach.map_or(Ok(()), Err)
    }
}

impl Execution {
    /// Each snapshot takes the place of the state, so that one which leaves something out shows.
    fn run(&mut self, version: &BlockVersion, reader: &ChainReader) -> Result<(), Flaw> {
        let resume = || {
            self.saved
                .as_ref()
                .map_or_else(|| Ok(Replay::new(reader)), |it| Replay::resume(it, reader))
        };
        let (mut replay, height) =
            (self.replay.take().map_or_else(resume, Ok)?, version.block.height);
        replay.run(version).map_err(|(payload, cause)| match &self.saved {
            Some((height, ..)) => (
                payload,
                format!(
                    "{cause}\nthat run went on from the application's snapshot of height {height}"
                ),
            ),
            None => (payload, cause),
        })?;
        match reader.input.genesis.is_snapshot_height(height) {
            true => self.saved = Some(replay.save(height)?),
            false => self.replay = Some(replay),
        }
        Ok(())
    }
}

impl Property for Execution {
    fn save(&self) -> Vec<u8> {
        codec::encode(&(self.has_stopped, &self.saved))
    }

    fn resume(&mut self, saved: &[u8], _: &ChainReader) -> Result<(), codec::DecodeError> {
        codec::decode(saved).map(|it| (self.has_stopped, self.saved) = it)
    }
    fn visit(
        &mut self,
        records: &HeightRecords,
        reader: &ChainReader,
        tally: &mut Tally,
    ) -> Result<(), StoreError> {
        tally.no_cases_reason.get_or_insert_with(|| "no transaction ran".into());
        for version in &records.blocks {
            for wrong in version.wrong_statuses.iter().filter(|it| it.receipt.status.ran()) {
                tally.violated(wrong.violation(version, |id| reader.describe(id)));
            }
        }
        let Some(chains) = records.blocks.first().filter(|_| !self.has_stopped) else {
            return Ok(());
        };
        let (height, block) = (records.height, &chains.block);
        if block.payloads.iter().any(|id| !chains.payloads.contains_key(id)) {
            self.has_stopped = true;
            tally.not_judged(|| {
                format!("from height {height} on, since a payload of it is missing")
            });
            return Ok(());
        }
        tally.checked += block.receipts.iter().filter(|it| it.status.ran()).count() as u64;
        let run = || self.run(chains, reader);
        let outcome = contents::call_application(run).unwrap_or_else(|cause| {
            Err((None, format!("finalized a block that cannot be run again: {cause}")))
        });
        if let Err((payload, cause)) = outcome {
            self.has_stopped = true;
            let of = payload.map(|id| format!("\nit is in {}", reader.describe(&id)));
            let (nodes, of) = (list(&chains.nodes), of.unwrap_or_default());
            let message = format!("at height {height}, {nodes} {cause}{of}");
            tally.violated(Violation::new(height, &chains.nodes, message).about(payload));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use amp::{
        app::Rejection,
        crypto::{SecretKey, ValueId},
        types::{Block, Header, NodeName, Payload, ProposerId},
    };

    use super::*;

    /// Its invariant is that nothing has run, and it panics on a fee.
    struct Fragile(u64);

    impl State for Fragile {
        fn execute(&mut self, transaction: &Transaction) -> Result<String, Rejection> {
            assert!(transaction.priority_fee == 0, "a fee");
            self.0 += 1;
            Ok(String::new())
        }

        fn state_hash(&mut self) -> Hash {
            Hash::ZERO
        }

        fn check_invariants(&mut self) -> Result<(), Rejection> {
            if self.0 == 0 { Ok(()) } else { Err(Rejection::new("something ran")) }
        }
    }

    fn run(priority_fee: u64) -> Result<Result<(), Flaw>, String> {
        let (transaction, key) =
            (Transaction::new(priority_fee, 1, 9, ""), SecretKey::from_seed([1; 32]));
        let (hash, proposer, zero) = (transaction.hash(), ProposerId(0), Hash::ZERO);
        let header = Header {
            proposer,
            key: key.public(),
            sequence: 0,
            fifo: false,
            expiry: None,
            body_hash: zero,
        };
        let payload = Payload { header: key.sign(&zero, header), body: Default::default() };
        let receipt = Receipt {
            hash,
            payload: 0,
            priority_fee,
            gas: 1,
            status: Status::Ok,
            is_sealed: false,
            note: String::new(),
        };
        let (value, payloads, receipts) =
            (ValueId::from_bytes([0; 32]), vec![payload.id()], vec![receipt]);
        let block = Block {
            height: 1,
            parent: zero,
            value,
            state_hash: zero,
            stamp: None,
            payloads,
            receipts,
        };
        let mut version = BlockVersion::new(NodeName::validator(0), block);
        version.payloads.insert(payload.id(), (payload, vec![(hash, transaction)]));
        contents::call_application(|| {
            Replay { state: Box::new(Fragile(0)), ledger: None }.run(&version)
        })
    }

    #[test]
    fn a_broken_invariant_and_a_panic_are_both_named() {
        let broken = "broke an invariant of the application: something ran";
        assert_eq!(run(0), Ok(Err((None, broken.into()))));
        assert_eq!(run(1), Err("the application panicked: a fee".into()));
    }
}
