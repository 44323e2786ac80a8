//! For each property, the logs of a real run are doctored, and the auditor must say what, where
//! and by whom. The run is the committed one, which passes as it is.

use std::{fs, sync::Arc};

use amp::{
    crypto::{Hash, PayloadId},
    types::{
        Block, ConsensusMessage, Content, Evidence, PayloadRecord, ProposerRecord, Status,
        Transaction, Value as Decided,
    },
};
use amp_nodes::store::{BLOCKS, DECISIONS, EVIDENCE, PAYLOADS, PROPOSER, SIGNED};
use serde_json::json;

use crate::{
    doctoring::{doctor, doctor_chain, fails, signer},
    stored::fixture,
    support::{Net, property},
};

/// The run, and the first block in it that holds two payloads and is followed by another such.
fn run() -> (Net, Block) {
    let net = fixture();
    let is_full = |pair: &&[Block]| pair.iter().all(|block| block.payloads.len() > 1);
    let block =
        doctor(&net, "v0", &BLOCKS, |blocks| blocks.windows(2).find(is_full).unwrap()[0].clone());
    (net, block)
}

fn at(blocks: &mut [Block], height: u64) -> &mut Block {
    &mut blocks[height as usize - 1]
}

/// Takes the last payload, and its transactions, out of a block.
fn drop_last_payload(block: &mut Block) {
    block.payloads.pop();
    let count = block.payloads.len() as u32;
    block.receipts.retain(|receipt| receipt.payload < count);
}

#[test]
fn agreement_fails_on_a_block_or_a_state_that_differs() {
    let (net, block) = run();
    doctor(&net, "v2", &BLOCKS, |blocks| drop_last_payload(at(blocks, block.height)));
    fails(&net, "agreement", block.height, "v2", block.payloads.last().copied());

    let net = fixture();
    doctor(&net, "v0", &BLOCKS, |blocks| at(blocks, block.height).state_hash = Hash::ZERO);
    assert!(fails(&net, "agreement", block.height, "v0", None).contains("their states differ"));
}

#[test]
fn validity_fails_on_a_payload_that_is_not_sound_even_if_all_agree() {
    let (net, block) = run();
    let phantom = PayloadId::from_bytes([0xff; 32]);
    doctor_chain(&net, |blocks| at(blocks, block.height).payloads.push(phantom));
    fails(&net, "validity", block.height, "v1", Some(phantom));
    assert_eq!(property(&net.run("audit --json").json(), "agreement")["verdict"], "pass");
}

#[test]
fn validity_fails_on_a_forged_certificate_or_a_spoilt_payload() {
    let (net, block) = run();
    doctor(&net, "v1", &DECISIONS, |decisions| {
        let decision = &mut decisions[block.height as usize - 1];
        let mut certificate = decision.value.certificate().unwrap().clone();
        certificate.votes.iter_mut().for_each(|vote| vote.extension.ids = Arc::new([]));
        decision.value = Decided::new(Content::Certificate(certificate));
    });
    fails(&net, "validity", block.height, "v1", None);

    let net = fixture();
    doctor(&net, "v3", &DECISIONS, |decisions| {
        decisions[block.height as usize - 1].commit.votes.truncate(2)
    });
    assert!(fails(&net, "validity", block.height, "v3", None).contains("no quorum"));

    let net = fixture();
    doctor(&net, "v3", &PAYLOADS, |records| {
        for record in records {
            if let PayloadRecord::Held(payload) = record
                && payload.id() == block.payloads[0]
            {
                payload.body.truncate(5);
            }
        }
    });
    let audit = net.run("audit --json").exits(1).json();
    assert_eq!(property(&audit, "validity")["violations"][0]["payload"], json!(block.payloads[0]));
}

#[test]
fn termination_fails_on_a_validator_that_stopped_finalizing() {
    let (net, block) = run();
    doctor(&net, "v3", &BLOCKS, |blocks| blocks.truncate(block.height as usize - 1));
    fails(&net, "termination", block.height, "v3", Some(block.payloads[0]));
}

#[test]
fn bounded_inclusion_fails_on_a_payload_that_comes_late() {
    let (net, _) = run();
    // A payload that every validator attested in the certificate that ordered it.
    let decisions = doctor(&net, "v0", &DECISIONS, |decisions| decisions.clone());
    let (decision, id) = decisions
        .iter()
        .find_map(|decision| {
            let votes = &decision.value.certificate().filter(|it| it.votes.len() == 4)?.votes;
            let id = votes[0]
                .extension
                .ids
                .iter()
                .find(|id| votes.iter().all(|vote| vote.extension.holds(id)))?;
            Some((decision, *id))
        })
        .unwrap();
    let height = decision.height();
    doctor_chain(&net, |blocks| {
        at(blocks, height).payloads.retain(|other| *other != id);
        at(blocks, height + 2).payloads.push(id);
    });
    assert_eq!(decision.commit.round, 0);
    let assembler = format!("v{}", height % 4);
    let message = fails(&net, "bounded-inclusion", height, &assembler, Some(id));
    assert!(message.contains(&format!("was finalized at {}", height + 2)), "{message}");
}

#[test]
fn ordering_fails_on_two_transactions_swapped_even_if_all_agree() {
    let (net, block) = run();
    doctor_chain(&net, |blocks| at(blocks, block.height).receipts.swap(0, 1));
    fails(
        &net,
        "ordering",
        block.height,
        "v0",
        Some(block.payloads[block.receipts[0].payload as usize]),
    );
}

#[test]
fn no_duplication_fails_on_a_payload_finalized_twice_or_a_transaction_run_twice() {
    let (net, block) = run();
    doctor_chain(&net, |blocks| at(blocks, block.height + 1).payloads.push(block.payloads[0]));
    fails(&net, "no-duplication", block.height + 1, "v2", Some(block.payloads[0]));

    let (receipt, payload) =
        (&block.receipts[0], block.payloads[block.receipts[0].payload as usize]);
    let net = fixture();
    doctor_chain(&net, |blocks| at(blocks, block.height).receipts.push(receipt.clone()));
    assert!(
        fails(&net, "no-duplication", block.height, "v2", Some(payload))
            .contains("it ran at height")
    );

    let net = fixture();
    doctor_chain(&net, |blocks| at(blocks, block.height).receipts[0].status = Status::Expired);
    assert!(
        fails(&net, "no-duplication", block.height, "v2", Some(payload))
            .contains("nothing kept it")
    );
}

#[test]
fn no_double_signing_fails_on_a_second_extension_however_much_later() {
    let (net, _) = run();
    let (vote, id) = doctor(&net, "v1", &SIGNED, |signed| {
        let attests = |it: &ConsensusMessage| match it {
            ConsensusMessage::Vote(it) => Some((*it.vote, *it.extension.as_ref()?.ids.first()?)),
            _ => None,
        };
        let (place, (vote, id)) =
            signed.iter().enumerate().find_map(|(place, it)| Some((place, attests(it)?))).unwrap();
        signed.insert(
            place + 1,
            ConsensusMessage::Vote(signer(&net, 1).ballot(vote, Arc::new([]), None)),
        );
        (vote, id)
    });
    fails(&net, "no-double-signing", vote.height, "v1", Some(id));

    let net = fixture();
    let nil = amp::types::Vote { value: None, ..vote };
    doctor(&net, "v1", &SIGNED, |signed| {
        signed.push(ConsensusMessage::Vote(signer(&net, 1).ballot(nil, Arc::new([]), None)))
    });
    fails(&net, "no-double-signing", vote.height, "v1", None);
}

#[test]
fn accountability_fails_on_evidence_that_is_forged_or_accuses_a_correct_node() {
    let (net, block) = run();
    let decision =
        doctor(&net, "v0", &DECISIONS, |decisions| decisions[block.height as usize - 1].clone());
    let ballot = decision
        .value
        .certificate()
        .unwrap()
        .ballots()
        .find(|it| !it.extension.as_ref().unwrap().ids.is_empty());
    let (real, accused) = ballot.map(|it| (it.attestation().unwrap(), it.vote.validator)).unwrap();
    for (by, flaw) in [(accused.0, "a correct node"), ((accused.0 + 1) % 4, "proves nothing")] {
        let other = signer(&net, by).ballot(real.vote, Arc::new([]), None).attestation().unwrap();
        doctor(&net, "v3", &EVIDENCE, |all| {
            *all = vec![Evidence::Extensions([real.clone(), other])]
        });
        let message = fails(&net, "accountability", real.vote.height, "v3", Some(real.ids[0]));
        assert!(message.contains(flaw) && message.contains(&accused.to_string()), "{message}");
    }
}

#[test]
fn delivery_fails_on_an_accepted_transaction_that_is_not_finalized() {
    let (net, _) = run();
    let (id, height) = doctor(&net, "p1", &PROPOSER, |records| {
        let ProposerRecord::Accepted(first) = &mut records[0] else {
            panic!("a log begins with transactions")
        };
        first[0] = Transaction::new(1, 1, 1, "dropped");
        records
            .iter()
            .find_map(|record| match record {
                ProposerRecord::Cut { id, height, .. } => Some((*id, *height)),
                _ => None,
            })
            .unwrap()
    });
    fails(&net, "delivery", height, "p1", Some(id));

    let net = fixture();
    doctor_chain(&net, |blocks| {
        blocks.iter_mut().for_each(|it| it.payloads.retain(|other| *other != id))
    });
    assert!(fails(&net, "delivery", height, "p1", Some(id)).contains("never finalized"));
}

#[test]
fn a_validator_with_no_record_of_what_it_signed_gives_no_verdict() {
    let net = fixture();
    for file in ["nodes/v1/signed.log", "nodes/v1/wal.log"] {
        fs::write(net.file(file), "").unwrap();
    }
    net.run("audit").exits(3).says("v1 has no record of a precommit");
}

#[test]
fn a_missing_or_damaged_log_gives_no_verdict() {
    for file in [
        "nodes/v2/blocks.log",
        "nodes/v0/signed.log",
        "nodes/v1/wal.log",
        "nodes/p0/proposer.log",
        "journal.jsonl",
    ] {
        let net = fixture();
        let mut bytes = fs::read(net.file(file)).unwrap();
        bytes[40] ^= 0x80;
        fs::write(net.file(file), bytes).unwrap();
        net.run("audit").exits(3).says(file);
        fs::remove_file(net.file(file)).unwrap();
        net.run("audit").exits(3).says(file);
    }
}
