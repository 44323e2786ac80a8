use super::*;
use crate::{
    fixtures::{Chain, first_value, id},
    gossip::Support,
    types::{Change, Enrolment, Layout, Value},
};

#[test]
fn an_extension_stands_for_one_chain_height_round_value_and_signer() {
    let chain = Chain::new();
    let elsewhere = Chain::with(|genesis, _| genesis.chain_id = Hash::ZERO);
    let value = first_value().id();
    let other = Value::from(chain.certificate((1, 0), value, &[])).id();
    for ids in [&[][..], &[id(1)]] {
        let ballot = chain.precommit(0, (1, 0), value, ids);
        assert_eq!(chain.verifier.ballot(&ballot, &chain.epochs()), Ok(()));
        for donor in [
            elsewhere.precommit(0, (1, 0), value, ids),
            chain.precommit(0, (2, 0), value, ids),
            chain.precommit(0, (1, 1), value, ids),
            chain.precommit(0, (1, 0), other, ids),
            chain.precommit(1, (1, 0), value, ids),
        ] {
            let grafted = Ballot { extension: donor.extension, ..ballot.clone() };
            assert_eq!(
                chain.verifier.ballot(&grafted, &chain.epochs()),
                Err(Refusal::InvalidExtension)
            );
        }
    }
}

#[test]
fn an_extension_cannot_be_emptied_or_put_on_a_prevote() {
    let chain = Chain::new();
    let ballot = chain.precommit(0, (1, 0), first_value().id(), &[id(1)]);
    let prevote = chain.prevote(0, (1, 0), &first_value());
    let emptied = |signature: Signature| {
        Some(Extension { ids: Arc::default(), report: chain.report(), signature })
    };
    for forged in [
        Ballot {
            extension: emptied(ballot.extension.clone().unwrap().signature),
            ..ballot.clone()
        },
        Ballot { extension: emptied(ballot.vote.signature), ..ballot.clone() },
        Ballot {
            extension: Some(
                chain
                    .signer(0)
                    .sign(Attestation {
                        vote: *prevote.vote,
                        ids: Arc::default(),
                        report: chain.report(),
                    })
                    .into(),
            ),
            ..prevote
        },
    ] {
        assert_eq!(chain.verifier.ballot(&forged, &chain.epochs()), Err(Refusal::InvalidExtension));
    }
}

#[test]
fn every_kind_of_statement_has_its_own_domain() {
    let domains = [
        Vote::DOMAIN,
        Attestation::DOMAIN,
        Proposal::DOMAIN,
        Header::DOMAIN,
        Layout::DOMAIN,
        Support::DOMAIN,
        Change::DOMAIN,
        Enrolment::DOMAIN,
    ];
    assert_eq!(HashSet::from_iter(domains).len(), domains.len());
}

#[test]
fn a_remembered_signature_does_not_vouch_for_another_signer() {
    let chain = Chain::new();
    let vote = chain.prevote(0, (1, 0), &first_value()).vote;
    let cold = Verifier::new(chain.verifier.genesis().clone());
    for verifier in [&cold, &chain.verifier] {
        assert_eq!(verifier.signature((ValidatorId(0), 1), &vote, &chain.epochs()), Ok(()));
        assert_eq!(
            verifier.signature((ValidatorId(1), 1), &vote, &chain.epochs()),
            Err(Refusal::BadSignature)
        );
    }
}
