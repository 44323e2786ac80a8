//! The logs of runs with snapshots are doctored, and the auditor must name what is wrong or missing.

use std::fs;

use amp::crypto::Hash;
use amp_nodes::store::{BLOCKS, Milestone, SNAPSHOTS};

use crate::{
    doctoring::{accuses, copy, doctor, simulate, simulate_bundled},
    long_runs::numbered_files,
    support::{Net, property},
};

const KEEPS_ALL: &str = "testnet = { snapshot_interval = 4 }
step = [{ do = 'wait', heights = 10 }, { do = 'wipe', node = 'v1' }, { do = 'expect-caught-up' }]";

#[test]
fn snapshots_fails_on_a_digest_that_is_not_the_others() {
    let net = simulate(KEEPS_ALL);
    doctor(&net, "v2", &SNAPSHOTS, |all| {
        for milestone in all {
            if let Milestone::Taken { id, .. } = milestone {
                id.digest = Hash::ZERO;
            }
        }
    });
    accuses(&net, "snapshots", "v2", "a correct validator made another");
}

#[test]
fn agreement_fails_on_a_block_from_before_a_wipe_and_on_one_from_after_it() {
    let run = simulate(KEEPS_ALL);
    let after = copy(&run);
    doctor(&after, "v1", &BLOCKS, |blocks| blocks[2].state_hash = Hash::ZERO);
    accuses(
        &after,
        "agreement",
        "v1",
        "caught up with a block of height 3 that is not the chain's",
    );

    let (wiped, aside) =
        (run.file("nodes/v1/wiped.blocks.log"), run.file("nodes/aside/blocks.log"));
    fs::create_dir(run.file("nodes/aside")).unwrap();
    fs::rename(&wiped, &aside).unwrap();
    doctor(&run, "aside", &BLOCKS, |blocks| blocks[2].state_hash = Hash::ZERO);
    fs::rename(&aside, &wiped).unwrap();
    accuses(&run, "agreement", "v1", "height 3 has two blocks");
}

#[test]
fn a_run_whose_auditor_missed_heights_is_inconclusive() {
    let run = simulate_bundled("wipe-and-sync");
    let is_inconclusive = |spoil: &dyn Fn(&Net)| {
        let net = copy(&run);
        spoil(&net);
        net.run("audit").exits(3).says("cannot pass: the auditor missed height");
    };
    is_inconclusive(&|net| fs::remove_file(net.file("audit.checkpoint")).unwrap());
    is_inconclusive(&|net| {
        fs::write(net.file("audit.checkpoint"), "amp-audit\n\x02\0\0\0torn").unwrap()
    });
    for log in ["decisions.log.", "blocks.log.", "payloads.log.", "signed.log.", "snapshots.log."] {
        is_inconclusive(&|net| {
            let files = numbered_files(net, "v1", log);
            fs::remove_file(&files[files.len() - 2]).unwrap();
        });
    }
    fs::write(run.file("audit.checkpoint"), "amp-audit\n\x09\0\0\0").unwrap();
    let refused = run.run("audit").says("audit.checkpoint").says("format 9");
    assert_ne!(refused.code, 0);
}

/// The same seed runs alike whether or not the auditor lets anything go, so the two must count alike.
#[test]
fn an_audit_in_passes_checks_as_much_as_one_of_whole_logs() {
    let audit = |retain: u64| {
        let testnet = format!(
            "testnet = {{ snapshot_interval = 3, retain = {retain}, sealed = 'optional' }}"
        );
        let net = simulate(&format!(
            "{testnet}\nload = {{ sealed = 30 }}\nstep = [{{ do = 'wait', heights = 40 }}]"
        ));
        net.run("audit --json").exits(0).json()
    };
    let (whole, in_passes) = (audit(0), audit(4));
    assert!(whole["read_from"] == 1 && in_passes["read_from"].as_u64() > Some(25), "{in_passes}");
    for found in whole["properties"].as_array().unwrap() {
        let (name, other) = (&found["name"], property(&in_passes, found["name"].as_str().unwrap()));
        // What was carried into a new segment is checked again there, and old WAL entries are not.
        match name == "acceptance" {
            true => assert_eq!(found["verdict"], other["verdict"]),
            false => assert_eq!(found, other),
        }
    }
}
