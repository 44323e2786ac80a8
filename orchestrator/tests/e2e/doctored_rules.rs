//! The logs of simulated runs are doctored so that one rule of the protocol is broken, and the
//! auditor must name that rule.

use amp::{
    crypto::{Hash, PayloadId},
    types::{
        Block, ConsensusMessage, Content, Height, PayloadRecord, Proposal, Proposed, Status, Value,
        Vote, VoteKind, WalEntry, WalEvent,
    },
};
use amp_nodes::store::{BLOCKS, PAYLOADS, SIGNED, STARTS, WAL};

use crate::{
    doctoring::{
        VALIDATORS, accuses, copy, doctor, doctor_chain, doctor_timed, fails, signer, simulate,
        simulate_bundled,
    },
    support::{Net, property, repository},
};

/// The first precommit of `node` that attests something, and one id in it.
fn attested(net: &Net, node: &str) -> (Height, PayloadId) {
    let attests = |message: &ConsensusMessage| match message {
        ConsensusMessage::Vote(it) => Some((it.vote.height, *it.extension.as_ref()?.ids.first()?)),
        _ => None,
    };
    doctor(net, node, &SIGNED, |signed| signed.iter().find_map(attests).unwrap())
}

/// Signs a validator's votes again as `edit` leaves them, and empties its WAL.
fn revote(net: &Net, index: u16, edit: impl Fn(&mut Vote, &mut Vec<PayloadId>)) {
    let (node, signer) = (format!("v{index}"), signer(net, index));
    doctor(net, &node, &WAL, Vec::clear);
    doctor(net, &node, &SIGNED, |signed| {
        for message in signed {
            let ConsensusMessage::Vote(ballot) = message else { continue };
            let mut ids: Vec<PayloadId> =
                ballot.extension.iter().flat_map(|it| it.ids.to_vec()).collect();
            edit(&mut ballot.vote.statement, &mut ids);
            let report = ballot.extension.take().and_then(|it| it.report).unwrap_or_default();
            *ballot = signer.ballot(*ballot.vote, ids.into(), Some(report));
        }
    });
}

fn is_pending(record: &PayloadRecord, id: PayloadId) -> bool {
    matches!(record, PayloadRecord::Pending { header, .. } if header.id() == id)
}

#[test]
fn attestation_fails_on_an_extension_with_too_little_or_too_much() {
    for script in ["silent", "fifo"] {
        let run = simulate_bundled(script);
        let (height, id) = attested(&run, "v1");

        let net = copy(&run);
        revote(&net, 1, |_, ids| ids.retain(|other| *other != id));
        assert!(fails(&net, "attestation", height, "v1", Some(id)).contains("leaves out"));

        let net = copy(&run);
        revote(&net, 1, |vote, ids| {
            if vote.height == height + 5 {
                *ids = vec![id];
            }
        });
        accuses(&net, "attestation", "v1", "ordered by then");

        // The payload is pending, but only from a moment after the precommit.
        let net = copy(&run);
        doctor_timed(&net, "v1", &PAYLOADS, |records| {
            let place = records.iter().position(|(it, _)| is_pending(it, id)).unwrap();
            if let (PayloadRecord::Pending { height: since, .. }, time) = &mut records[place] {
                (*since, *time) = (height - 1, *time + std::time::Duration::from_secs(1));
            }
        });
        assert!(fails(&net, "attestation", height, "v1", Some(id)).contains("was not pending"));
    }
}

#[test]
fn attestation_fails_on_a_payload_that_ages_too_soon_or_too_late() {
    let run = simulate_bundled("selective-ageing");
    for (ageing, text) in [(0, "nothing ages"), (6, "pending only since"), (4, "has been pending")]
    {
        let net = copy(&run);
        doctor(&net, "v0", &STARTS, |starts| starts[0].ageing = ageing);
        accuses(&net, "attestation", "v0", text);
    }
}

#[test]
fn only_a_payload_that_was_old_enough_is_excused_from_the_second_bound() {
    let net = simulate_bundled("stale-certificate");
    let delay = &net.run("audit --json").json()["delays"][0];
    let id: PayloadId = delay["payload"].as_str().unwrap().parse().unwrap();
    let attested: Height = delay["height"].as_u64().unwrap() - 2;
    let journal = std::fs::read_to_string(net.file("journal.jsonl")).unwrap();
    let is_correct = |index: &u16| !journal.contains(&format!(r#""faulty","node":"v{index}""#));
    let index = (0..4).find(is_correct).unwrap();
    let node = &format!("v{index}");
    // One validator drops the payload after that height, and the chain never gets it.
    revote(&net, index, |vote, ids| ids.retain(|it| *it != id || vote.height <= attested));
    doctor_chain(&net, |blocks| {
        blocks.iter_mut().for_each(|it| it.payloads.retain(|it| *it != id))
    });
    doctor(&net, node, &PAYLOADS, |records| {
        if let Some(PayloadRecord::Pending { height, .. }) =
            records.iter_mut().find(|it| is_pending(it, id))
        {
            *height = attested - 2;
        }
        records.push(PayloadRecord::Aged { ids: vec![id], height: attested });
    });
    for (ageing, verdict) in [(2, "fail"), (1, "pass")] {
        doctor(&net, node, &STARTS, |starts| starts[0].ageing = ageing);
        let audit = net.run("audit --json").json();
        assert_eq!(property(&audit, "bounded-inclusion")["verdict"], verdict, "{audit}");
    }
}

fn prevote_of(message: &ConsensusMessage) -> Option<Vote> {
    match message {
        ConsensusMessage::Vote(it) if it.vote.kind == VoteKind::Prevote => Some(*it.vote),
        _ => None,
    }
}

#[test]
fn locking_fails_on_a_precommit_with_no_polka_whether_or_not_the_wal_covers_it() {
    let run = simulate_bundled("lost-precommits");
    let net = copy(&run);
    let is_prevote = |it: &WalEntry| match &it.event {
        WalEvent::Heard(message) => prevote_of(message).is_some(),
        _ => false,
    };
    doctor(&net, "v2", &WAL, |wal| wal.retain(|it| it.height != 1 || !is_prevote(it)));
    assert!(fails(&net, "locking", 1, "v2", None).contains("no polka"));

    let net = copy(&run);
    VALIDATORS.iter().for_each(|node| doctor(&net, node, &WAL, Vec::clear));
    assert_eq!(property(&net.run("audit --json").exits(0).json(), "locking")["verdict"], "pass");
    for index in [0, 1] {
        revote(&net, index, |vote, _| {
            vote.value.take_if(|_| (vote.height, vote.kind) == (1, VoteKind::Prevote));
        });
    }
    accuses(&net, "locking", "v2", "no polka");

    doctor(&run, "v3", &SIGNED, |signed| signed.swap(0, 1));
    accuses(&run, "locking", "v3", "comes after its precommit");
}

#[test]
fn locking_fails_on_a_validator_that_forgets_its_lock() {
    let script = std::fs::read_to_string(repository("fault-scripts/lost-precommits.toml")).unwrap();
    let net = simulate(&format!("{script}\n[[step]]\ndo = \"wait\"\nheights = 8\n"));
    // v1, v2 and v3 lock in round 0, and v2 proposes the value again. Now it has a new one.
    let again = |it: &ConsensusMessage| matches!(it, ConsensusMessage::Proposal(it) if it.proposal.valid_round.is_some());
    let fresh = doctor(&net, "v2", &SIGNED, |signed| {
        let message = signed.iter_mut().find(|it| again(it)).unwrap();
        let ConsensusMessage::Proposal(old) = message else { panic!("it is a proposal") };
        let mut certificate = old.value.certificate().unwrap().clone();
        certificate.votes.reverse();
        let value = Value::new(Content::Certificate(certificate));
        let proposal = Proposal { value: value.id(), valid_round: None, ..*old.proposal };
        *old = Proposed { proposal: signer(&net, 2).sign(proposal), value };
        proposal
    });
    doctor(&net, "v2", &WAL, Vec::clear);
    revote(&net, 3, |vote, _| {
        if (vote.height, vote.round, vote.kind) == (fresh.height, fresh.round, VoteKind::Prevote) {
            vote.value = Some(fresh.value);
        }
    });
    accuses(&net, "locking", "v2", "ignores its lock of round 0");
    accuses(&net, "locking", "v3", "goes against its lock of round 0");
    accuses(&net, "locking", "v2", "had not proposed");
    // The others heard the proposal that v2 really sent.
    accuses(&net, "no-double-signing", "v2", "for the propose step");
}

#[test]
fn execution_fails_on_a_second_run_a_wrong_receipt_or_a_wrong_state_even_if_all_agree() {
    let run = simulate_bundled("silent");
    let first = |blocks: &[Block]| blocks.iter().position(|it| !it.receipts.is_empty()).unwrap();
    let place: usize = doctor(&run, "v0", &BLOCKS, |blocks| first(blocks));
    type Edit = fn(&mut Block);
    let cases: [(Edit, &str); 3] = [
        (|block| block.receipts.push(block.receipts[0].clone()), "it ran at height"),
        (|block| block.receipts[0].status = Status::Failed, "running it again gives ok"),
        (|block| block.state_hash = Hash::ZERO, "a second run reaches"),
    ];
    for (edit, text) in cases {
        let net = copy(&run);
        doctor_chain(&net, |blocks| edit(&mut blocks[place]));
        accuses(&net, "execution", "v0", text);
    }
}
