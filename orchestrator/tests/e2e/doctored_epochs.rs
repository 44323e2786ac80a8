//! The logs of runs with changes of the set and wrong clocks are doctored, and the auditor must
//! name what is wrong.

use std::{fs, sync::Arc};

use amp::types::{Ballot, Block, ConsensusMessage, Height, ProposerRecord, Report, Stamp, Vote};
use amp_nodes::store::{BLOCKS, PROPOSER, SIGNED, WAL};

use crate::{
    doctoring::{accuses, copy, doctor, signer, simulate_bundled},
    support::Net,
};

fn restamp(run: &Net, node: &str, height: Height, edit: impl Fn(&mut Stamp)) -> Net {
    let net = copy(run);
    doctor(&net, node, &BLOCKS, |blocks: &mut Vec<Block>| {
        edit(blocks[height as usize - 1].stamp.as_mut().unwrap());
    });
    net
}

/// Signs a validator's precommits again as `edit` leaves them, and empties its WAL.
fn report_again(run: &Net, index: u16, edit: impl Fn(&mut Vote, &mut Report)) -> Net {
    let net = copy(run);
    let (node, signer) = (format!("v{index}"), signer(&net, index));
    doctor(&net, &node, &WAL, Vec::clear);
    doctor(&net, &node, &SIGNED, |signed| {
        for message in signed {
            let ConsensusMessage::Vote(ballot) = message else { continue };
            let Ballot { vote, extension: Some(extension) } = ballot.clone() else { continue };
            let (mut vote, mut report) = (*vote, extension.report.unwrap());
            edit(&mut vote, &mut report);
            *ballot = signer.ballot(vote, extension.ids, Some(report));
        }
    });
    net
}

fn first_new_height(run: &Net) -> Height {
    let is_new = |block: &&Block| block.stamp.unwrap().epoch == 1;
    doctor(run, "v4", &BLOCKS, |blocks| blocks.iter().find(is_new).unwrap().height)
}

#[test]
fn block_time_fails_on_a_time_that_goes_back_or_is_not_the_median() {
    let run = simulate_bundled("skewed-clocks");
    for (shift, flaw) in [
        (-3_600_000, "before that of the block before"),
        (-20, "before every correct clock"),
        (1_000_000, "after every correct clock"),
    ] {
        let net = restamp(&run, "v1", 8, |it| it.time_ms = it.time_ms.saturating_add_signed(shift));
        accuses(&net, "block-time", "v1", flaw);
    }
    accuses(&restamp(&run, "v1", 1, |it| it.time_ms += 1), "block-time", "v1", "the median");
    let net = report_again(&run, 1, |_, report| report.clock_ms += 7);
    accuses(&net, "attestation", "v1", "a clock that is 7 ms from its log's");
}

#[test]
fn handoff_fails_on_a_wrong_epoch_or_a_false_report() {
    let run = simulate_bundled("slow-handoff");
    let first = first_new_height(&run);
    accuses(
        &restamp(&run, "v4", first, |it| it.epoch = 0),
        "handoff",
        "v4",
        "in epoch 0, and it is in epoch 1",
    );

    let early = report_again(&run, 4, |vote, report| report.finalized = vote.height - 1);
    accuses(&early, "handoff", "v4", "as finalized, and it was not yet");
    let behind = report_again(&run, 4, |_, report| report.latest_epoch = 0);
    accuses(&behind, "handoff", "v4", "reports epoch 0 as the latest");

    let attested = |message: &ConsensusMessage| match message {
        ConsensusMessage::Vote(it) => it.extension.as_ref()?.report.as_ref()?.change.clone(),
        _ => None,
    };
    let change = doctor(&run, "v0", &SIGNED, |signed| signed.iter().find_map(attested).unwrap());
    let replayed = report_again(&run, 4, |_, report| report.change = Some(change.clone()));
    accuses(&replayed, "handoff", "v4", "it is not for the next epoch");
    let forged = Arc::new(signer(&run, 0).sign(change.statement.clone()));
    let unsigned = report_again(&run, 0, |_, report| report.change = Some(forged.clone()));
    accuses(&unsigned, "handoff", "v0", "the operator did not sign it");

    let overstayed =
        report_again(&run, 0, |vote, _| vote.height += u64::from(vote.height == first - 1));
    accuses(&overstayed, "acceptance", "v0", "not in the set of that height");
}

#[test]
fn handoff_fails_if_a_proposer_or_the_orchestrator_was_misled() {
    let run = simulate_bundled("slow-handoff");
    let net = copy(&run);
    doctor(&net, "p0", &PROPOSER, |log| log.retain(|it| !matches!(it, ProposerRecord::Adopted(_))));
    accuses(&net, "handoff", "p0", "had followed the chain past epoch 1");

    let journal = fs::read_to_string(run.file("journal.jsonl")).unwrap();
    let first = first_new_height(&run);
    let release_early = |entry: &mut serde_json::Value| {
        if entry["stage"] == "handed-over" {
            entry["at_height"] = (first + 1).into();
        }
    };
    let owe_more = |entry: &mut serde_json::Value| {
        if entry["event"] == "settled" {
            entry["epoch"] = 2.into();
        }
    };
    type Edit<'a> = &'a dyn Fn(&mut serde_json::Value);
    let edits: [(Edit, &str); 2] =
        [(&release_early, "ended its handoff at height"), (&owe_more, "epoch 2 was never adopted")];
    for (edit, flaw) in edits {
        let entries = journal.lines().map(|line| serde_json::from_str(line).unwrap());
        let lines = entries.map(|mut entry| {
            edit(&mut entry);
            format!("{entry}\n")
        });
        let net = copy(&run);
        fs::write(net.file("journal.jsonl"), lines.collect::<String>()).unwrap();
        net.run("audit").exits(1).says("FAIL handoff").says(flaw);
    }
}
