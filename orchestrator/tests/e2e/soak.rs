//! Long runs. `docs/recovery.md` gives the commands for their full lengths.

use rand::{RngExt, SeedableRng, seq::IndexedRandom};

use crate::support::{Net, property};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Kills one node, or several at once, in some way, and starts them again. Returns how many.
fn kill_and_restart(rng: &mut impl RngExt, script: &mut String) -> u64 {
    let all = ["v0", "v1", "v2", "v3", "p0", "p1"];
    let count = *[1, 1, 1, 1, 1, 2, 3, 6].choose(rng).unwrap();
    let mut nodes = all.to_vec();
    let nodes = &*rand::seq::SliceRandom::partial_shuffle(&mut nodes[..], rng, count).0;
    // One node alone always reaches its crash point. Several could each wait for another.
    let points: &[&str] = match nodes {
        [node] if node.starts_with('v') => {
            &["", "proposal", "prevote", "precommit", "decision", "payload"]
        }
        [_] => &["", "payload"],
        _ => &[""],
    };
    let after = points
        .choose(rng)
        .filter(|it| !it.is_empty())
        .map(|it| format!(", after = {it:?}"))
        .unwrap_or_default();
    let (power_loss, pause): (bool, u32) = (rng.random(), rng.random_range(0..60));
    *script += &format!(
        "{{do = \"crash\", node = {nodes:?}, power_loss = {power_loss}{after}}},\n\
         {{do = \"restart\", node = {nodes:?}}},\n{{do = \"wait\", for = \"{pause}ms\"}},\n"
    );
    count as u64
}

#[test]
fn kills_and_power_losses_under_load_cause_no_double_signing_no_fork_and_no_loss() {
    let (kills, seed) = (setting("SOAK_KILLS", 25), setting("SOAK_SEED", 1));
    let mut script =
        "testnet = {proposers = 2, block_time = \"20ms\"}\nload.rate = 100\nstep = [\n".to_owned();
    let (mut rng, mut done) = (rand_chacha::ChaCha8Rng::seed_from_u64(seed), 0);
    while done < kills {
        done += kill_and_restart(&mut rng, &mut script);
    }
    let net = Net::new();
    net.write("soak.toml", script + "{do = \"expect-caught-up\"}]");
    let audit = net.run("run soak.toml --json").exits(0).json()["scripts"][0]["audit"].clone();
    println!("{done} kills over {} heights", audit["heights"]);
    for name in ["agreement", "no-double-signing", "delivery"] {
        println!("{}", property(&audit, name));
        assert_eq!(property(&audit, name)["verdict"], "pass");
    }
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "a measurement, which takes minutes"]
fn memory_and_extensions_level_off_under_spam_selective_and_flood() {
    // Unoptimized, the attack takes all of two cores, and the peaks measure the longest stall.
    if cfg!(debug_assertions) {
        panic!("this measures the release build; run it with `cargo test --release`");
    }
    let net = Net::up("--proposers 3");
    for step in ["byzantine p0 spam", "byzantine p1 selective --to v0", "byzantine v3 flood"] {
        net.run(&format!("fault {step}")).exits(0);
    }
    let (first, start) = (setting("SOAK_SECONDS", 20), std::time::Instant::now());
    // Each is the greatest among the correct validators, from the start until `seconds`.
    let (mut extension, mut height) = (0, 1);
    let mut peaks_at = |seconds: u64| {
        while start.elapsed().as_secs() < seconds {
            net.run("fault wait 1s").exits(0);
            while height < net.height("v0") {
                height += 1;
                let votes =
                    net.get("v0", &format!("/blocks/{height}"))["certificate"]["votes"].clone();
                let sizes = votes
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|vote| vote["extension"].as_array().unwrap().len());
                extension = sizes.fold(extension, usize::max);
            }
        }
        let peak_kib = |node: &str| {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", net.pid(node))).unwrap();
            let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
            line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
        };
        let peaks = [["v0", "v1", "v2"].map(peak_kib).into_iter().max().unwrap(), extension];
        println!(
            "{seconds} s, height {height}: peak memory {} KiB, largest extension {} ids",
            peaks[0], peaks[1]
        );
        peaks
    };
    let (early, late) = (peaks_at(first), peaks_at(10 * first));
    println!("{}", property(&net.passes(), "bounded-inclusion"));
    for (index, name) in ["memory in KiB", "extension in ids"].into_iter().enumerate() {
        let (early, late) = (early[index], late[index]);
        assert!(10 * late <= 12 * early, "peak {name} grew by over 20%, from {early} to {late}");
    }
}
