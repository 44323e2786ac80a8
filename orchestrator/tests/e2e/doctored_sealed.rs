//! The logs of runs with sealed transactions are doctored, and the auditor must name what is wrong.

use std::sync::Arc;

use amp::{
    crypto::Point,
    sealing,
    types::{Evidence, Opening, PayloadRecord, ShareRecord, Status},
};
use amp_nodes::store::{BLOCKS, EVIDENCE, PAYLOADS, SHARES};

use crate::{
    doctoring::{accuses, copy, doctor, doctor_chain, signer, simulate_bundled},
    support::Net,
};

fn release_again(run: &Net, edit: impl FnOnce(&mut u64, &mut Vec<Point>, &mut u64)) -> Net {
    let net = copy(run);
    doctor(&net, "v1", &SHARES, |all| match &mut all[0] {
        ShareRecord::Released { batch, ciphertexts, decided } => {
            edit(&mut batch.height, ciphertexts, decided)
        }
        ShareRecord::Opened(_) => panic!("it opened a batch before it released its shares"),
    });
    net
}

fn open_again(run: &Net, edit: impl FnOnce(&mut Opening)) -> Net {
    let net = copy(run);
    doctor(&net, "v1", &SHARES, |all| {
        let opening = all
            .iter_mut()
            .find_map(|it| if let ShareRecord::Opened(it) = it { Some(it) } else { None });
        edit(opening.unwrap());
    });
    net
}

#[test]
fn secrecy_fails_on_shares_that_were_released_too_soon_or_for_what_could_not_run() {
    let run = simulate_bundled("sealed-expiries");
    let secrecy = |net: Net, text: &str| accuses(&net, "secrecy", "v1", text);
    secrecy(release_again(&run, |height, _, decided| *decided = *height - 1), "had decided only");
    secrecy(
        release_again(&run, |height, _, decided| (*height, *decided) = (999, 999)),
        "no correct validator has decided",
    );
    secrecy(release_again(&run, |height, _, _| *height -= 1), "does not order it");

    let (height, hash) = doctor(&run, "v1", &BLOCKS, |blocks| {
        let receipts =
            blocks.iter().flat_map(|block| block.receipts.iter().map(|it| (block.height, it)));
        let mut expired = receipts.filter(|(_, it)| it.is_sealed && it.status == Status::Expired);
        expired.next_back().map(|(height, it)| (height, it.hash)).unwrap()
    });
    let point = doctor(&run, "v1", &PAYLOADS, |all| {
        let held = all.iter().filter_map(|it| {
            if let PayloadRecord::Held(it) = it { it.transactions() } else { None }
        });
        sealing::ciphertext_of(&held.flatten().find(|it| it.hash() == hash).unwrap()).unwrap()
    });
    let late = release_again(&run, |at, ciphertexts, decided| {
        (*at, *ciphertexts, *decided) = (height, vec![point], height)
    });
    secrecy(late, "it expired at");
}

#[test]
fn secrecy_fails_on_an_opening_that_its_shares_do_not_bear_out() {
    let run = simulate_bundled("sealed-expiries");
    let secrecy = |net: Net, text: &str| accuses(&net, "secrecy", "v1", text);
    secrecy(open_again(&run, |it| it.shares.truncate(1)), "power 1, and f is 1");
    secrecy(open_again(&run, |it| it.keys[0] = it.shares[0].shares[0]), "other keys");
    secrecy(open_again(&run, |it| it.batch.part = 1), "logged no shares");
    secrecy(
        open_again(&run, |it| Arc::make_mut(&mut it.shares[0]).statement.shares[0] = it.keys[0]),
        "did not sign",
    );
    let lie = open_again(&run, |it| {
        let mut shares = it.shares[0].statement.clone();
        shares.shares[0] = it.keys[0];
        it.shares[0] = Arc::new(signer(&run, shares.validator.0).sign(shares));
    });
    secrecy(lie, "false shares");

    let framed = copy(&run);
    open_again(&run, |it| {
        doctor(&framed, "v0", &EVIDENCE, |all| all.push(Evidence::Shares(it.shares[0].clone())))
    });
    accuses(&framed, "accountability", "v0", "false shares at height");
}

#[test]
fn a_block_must_run_what_its_ciphertexts_open_to_and_nothing_else() {
    let run = simulate_bundled("sealed-proposers");
    for (from, to, property, text) in [
        (Status::Ok, Status::Invalid, "no-duplication", "nothing kept it from running"),
        (Status::Invalid, Status::Failed, "execution", "it opens to nothing valid"),
    ] {
        let net = copy(&run);
        doctor_chain(&net, |blocks| {
            let mut receipts = blocks.iter_mut().flat_map(|it| &mut it.receipts);
            receipts.find(|it| it.status == from).unwrap().status = to;
        });
        accuses(&net, property, "v0", text);
    }
}
