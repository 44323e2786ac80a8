//! The logs of simulated runs are doctored so that a correct node has accepted what it must not.

use amp::{
    crypto::{SecretKey, Signature},
    types::{
        ConsensusMessage, Evidence, Header, Payload, PayloadRecord, Polka, ProposerId,
        ProposerRecord, Transaction, WalEvent,
    },
};
use amp_nodes::store::{EVIDENCE, PAYLOADS, PROPOSER, SIGNED, STARTS, WAL};

use crate::{
    doctoring::{VALIDATORS, accuses, copy, doctor, key, signer, simulate, simulate_bundled},
    stored::fixture,
    support::Net,
};

const FORGED: Signature = Signature::from_bytes([7; 64]);

fn payload(net: &Net, key: &SecretKey, number: u16, transaction: Transaction) -> Payload {
    let body = Transaction::join_all(&[transaction]);
    let (proposer, body_hash) = (ProposerId(number), Payload::hash_body(&body));
    let header = Header {
        proposer,
        key: key.public(),
        sequence: 9999,
        fifo: false,
        expiry: Some(10_000),
        body_hash,
    };
    Payload { header: key.sign(&signer(net, 0).genesis().chain_id, header), body }
}

#[test]
fn acceptance_fails_on_a_message_that_does_not_verify() {
    let run = simulate_bundled("lost-precommits");
    type Edit = fn(&mut ConsensusMessage) -> Option<()>;
    let cases: [(Edit, &str); 4] = [
        (
            |message| {
                let ConsensusMessage::Vote(it) = message else { return None };
                it.extension.take().map(drop)
            },
            "has no extension",
        ),
        (
            |message| {
                let ConsensusMessage::Vote(it) = message else { return None };
                it.extension.as_mut().map(|extension| extension.signature = FORGED)
            },
            "extension's signature is forged",
        ),
        (
            |message| {
                let ConsensusMessage::Proposal(it) = message else { return None };
                it.proposal.statement.round += 1;
                Some(())
            },
            "not from the round's assembler",
        ),
        (
            |message| {
                let ConsensusMessage::Vote(it) = message else { return None };
                let (height, round, value) = (it.vote.height, it.vote.round, it.vote.value?);
                let signatures = vec![(it.vote.validator, it.vote.signature)];
                *message = ConsensusMessage::Polka(Polka { height, round, value, signatures });
                Some(())
            },
            "no quorum",
        ),
    ];
    for (edit, text) in cases {
        let net = copy(&run);
        doctor(&net, "v3", &WAL, |wal| {
            let edited = wal.iter_mut().find_map(|entry| match &mut entry.event {
                WalEvent::Heard(message) => edit(message),
                _ => None,
            });
            edited.unwrap();
        });
        accuses(&net, "acceptance", "v3", text);
    }
    doctor(&run, "v3", &SIGNED, |signed| signed.iter_mut().find_map(cases[1].0).unwrap());
    accuses(&run, "acceptance", "v3", "as signed, though");
}

#[test]
fn acceptance_fails_on_a_stored_payload_that_is_not_valid() {
    let run = simulate_bundled("silent");
    let (own, junk) = (key(&run, "p0"), |gas: u64| Transaction::new(0, gas, 9, "junk"));
    let mut unsigned = payload(&run, &own, 0, junk(1));
    unsigned.header.signature = FORGED;
    for (bad, text) in [
        (unsigned, "did not sign it"),
        (payload(&run, &SecretKey::from_seed([1; 32]), 0, junk(1)), "does not admit its key"),
        (payload(&run, &own, 0, junk(0)), "has no gas"),
        (payload(&run, &own, 0, junk(1)), "not a ledger transaction"),
    ] {
        let net = copy(&run);
        doctor(&net, "v1", &PAYLOADS, |records| records.push(PayloadRecord::Held(bad)));
        accuses(&net, "acceptance", "v1", text);
    }
}

#[test]
fn acceptance_fails_on_a_payload_that_must_not_be_pending() {
    let run = simulate_bundled("selective-ageing");
    let net = copy(&run);
    doctor(&net, "v0", &STARTS, |starts| starts[0].quota = 2);
    accuses(&net, "acceptance", "v0", "the quota is 2");

    let net = copy(&run);
    VALIDATORS.iter().for_each(|it| doctor(&net, it, &STARTS, |all| all[0].is_reliable = true));
    accuses(&net, "acceptance", "v0", "no quorum held it");

    let net = copy(&run);
    let is_pending = |it: &PayloadRecord| matches!(it, PayloadRecord::Pending { .. });
    doctor(&net, "v1", &PAYLOADS, |records| {
        let first = records.iter().find(|it| is_pending(it)).cloned();
        let last = records.iter().rfind(|it| is_pending(it)).cloned();
        if let (
            Some(PayloadRecord::Pending { header, .. }),
            Some(PayloadRecord::Pending { height, .. }),
        ) = (first, last)
        {
            records.push(PayloadRecord::Pending { header, height });
        }
    });
    accuses(&net, "acceptance", "v1", "ordered already");

    doctor(&run, "v1", &PAYLOADS, |records| {
        let first = records.iter().position(is_pending).unwrap();
        records.swap(first - 1, first);
    });
    accuses(&run, "acceptance", "v1", "had not stored it");
}

#[test]
fn acceptance_fails_on_a_proposer_that_believes_too_much_or_sends_too_much() {
    let run = simulate_bundled("silent");
    for (believed, text) in [(1, "for ordered, and it was not"), (9999, "a chain that ends")] {
        let net = copy(&run);
        doctor(&net, "p0", &PROPOSER, |records| {
            for record in records {
                if let ProposerRecord::Ordered { height, .. } = record {
                    *height = believed;
                }
            }
        });
        accuses(&net, "acceptance", "p0", text);
    }
    doctor(&run, "p0", &STARTS, |starts| starts[0].quota = 2);
    accuses(&run, "acceptance", "p0", "1 open, of 1");
}

#[test]
fn accountability_knows_a_guest_by_its_key_and_not_by_its_number() {
    let net = simulate(
        r#"testnet = { proposers = 1 }
           step = [{ do = "join", node = "p1" }, { do = "wait", heights = 10 }]"#,
    );
    let plant = |key: &SecretKey, number: u16| {
        let both =
            [1, 2].map(|gas| payload(&net, key, number, Transaction::new(0, gas, 9, "")).header);
        doctor(&net, "v0", &EVIDENCE, |all| *all = vec![Evidence::Payloads(both)]);
    };
    plant(&SecretKey::from_seed([1; 32]), 1);
    net.run("audit").exits(0).says("pass accountability");
    for node in ["p1", "v2"] {
        plant(&key(&net, node), 77);
        accuses(&net, "accountability", node, "which is a correct node");
    }
}

#[test]
fn accountability_fails_on_more_evidence_than_is_kept() {
    let net = fixture();
    doctor(&net, "v1", &EVIDENCE, |all| all.extend(vec![all[0].clone(); 4]));
    accuses(&net, "accountability", "v1", "as many such proofs as it may");
}
