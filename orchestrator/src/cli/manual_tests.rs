//! Keeps the manual in step with the code.

use std::{
    fs,
    path::{Path, PathBuf},
};

use amp::limits as protocol;
use amp_nodes::{adversary::BEHAVIORS, limits as node};
use clap::Command;

use super::help;
use crate::{
    audit,
    engines::{kubernetes, live},
    scripts::steps,
    spec::input,
    web,
};

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn read(page: &str) -> String {
    fs::read_to_string(repository().join(page)).unwrap()
}

/// The README and the pages under `docs/`, by their paths in the repository.
fn pages() -> Vec<String> {
    let files = fs::read_dir(repository().join("docs")).unwrap();
    let files = files.map(|it| format!("docs/{}", it.unwrap().file_name().display()));
    files.filter(|it| it.ends_with(".md")).chain(["README.md".into()]).collect()
}

fn has_flag(command: &Command, flag: &str) -> bool {
    command.get_arguments().any(|it| it.get_long() == Some(flag))
        || command.get_subcommands().any(|it| has_flag(it, flag))
}

#[test]
fn the_table_of_commands_is_that_of_the_command_line() {
    let page = read("docs/testnets.md");
    let lines = page.lines().skip_while(|line| *line != "## Commands");
    let is_row = |line: &&str| line.starts_with("| `");
    let rows: Vec<&str> = lines.skip_while(|it| !is_row(it)).take_while(is_row).collect();
    let listed: Vec<&str> =
        rows.iter().map(|row| row[3..].split(['`', ' ']).next().unwrap()).collect();
    let root = help::command();
    let shown = root.get_subcommands().filter(|command| !command.is_hide_set());
    assert_eq!(listed, shown.map(Command::get_name).collect::<Vec<_>>());
    for (row, command) in rows.iter().zip(root.get_subcommands()) {
        for flag in row.split(['`', ' ']).filter_map(|word| word.strip_prefix("--")) {
            assert!(has_flag(command, flag), "there is no --{flag} in {row}");
        }
    }
}

#[test]
fn every_step_behaviour_and_property_has_a_row() {
    let steps = steps::KINDS.iter().map(|kind| ("docs/scripts.md", kind.name));
    let behaviors = BEHAVIORS.iter().map(|spec| ("docs/scripts.md", spec.name));
    let properties = audit::property_names().into_iter().map(|name| ("docs/audit.md", name));
    for (page, name) in steps.chain(behaviors).chain(properties) {
        let text = read(page);
        let mut cells = text.lines().filter_map(|row| row.strip_prefix('|')?.split('|').next());
        assert!(cells.any(|it| it.contains(&format!("`{name}`"))), "{page} has no row for {name}");
    }
}

#[test]
fn every_command_that_begins_a_line_parses() {
    let text: String = pages().iter().map(|page| read(page)).collect();
    let examples: Vec<&str> = text.lines().filter(|it| it.starts_with("amp-testnet ")).collect();
    assert!(examples.len() > 20);
    for example in examples {
        let is_shells = |word: &&str| ["#", ">", "|", "&", "&&"].contains(word);
        let words = example.split_whitespace().take_while(|word| !is_shells(word));
        let parsed = help::command().try_get_matches_from(words);
        assert!(parsed.is_ok(), "{example}: {}", parsed.unwrap_err());
    }
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let text = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    text.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    for page in pages() {
        let (text, path) = (read(&page), repository().join(&page));
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { path.clone() } else { path.parent().unwrap().join(file) };
            assert!(target.exists(), "{page}: {link}");
            if !heading.is_empty() {
                let text = fs::read_to_string(target).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                assert!(headings.any(|it| anchor(it) == heading), "{page}: {link}");
            }
        }
    }
}

fn number(cell: &str) -> u64 {
    let (digits, unit) = cell.split_once(' ').unwrap_or((cell, "B"));
    let shift = 10 * ["B", "KiB", "MiB"].iter().position(|it| *it == unit).unwrap();
    digits.replace(',', "").parse::<u64>().unwrap() << shift
}

#[test]
fn the_page_of_limits_states_those_that_the_code_has() {
    assert_are_stated(&[
        ("Validators", protocol::VALIDATORS),
        ("Epochs", protocol::EPOCHS),
        ("Listed proposers", protocol::LISTED_PROPOSERS),
        ("Guest proposers", protocol::GUEST_PROPOSERS),
        ("One validator's power", protocol::POWER as usize),
        ("Frame |", protocol::FRAME_BYTES),
        ("Frame before", node::HANDSHAKE_FRAME_BYTES),
        ("Payload |", protocol::PAYLOAD_BYTES),
        ("Stripes of one", protocol::STRIPES),
        ("Unfinished payloads", protocol::ASSEMBLY_BYTES),
        ("Relayed for one", protocol::RELAYED_BYTES),
        ("Deals of one stripe", protocol::STRIPE_DEALS as usize),
        ("A vote that waits", protocol::UNVERIFIED_VOTE_BYTES),
        ("Transaction body", protocol::TRANSACTION_BYTES),
        ("Transaction lifetime", protocol::TRANSACTION_LIFETIME_HEIGHTS as usize),
        ("Ids in an extension", protocol::EXTENSION_IDS),
        ("Parts of a baseline block", protocol::BLOCK_PARTS),
        ("A proposer's queue", protocol::PROPOSER_QUEUE_BYTES),
        ("HTTP body", node::HTTP_BODY_BYTES),
        ("HTTP connections", node::HTTP_CONNECTIONS),
        ("HTTP requests", node::HTTP_REQUESTS),
        ("HTTP connections kept", node::HTTP_KEPT_ALIVE),
        ("Members of `allow_hosts`", node::ALLOWED_NAMES),
        ("Clients of", node::EVENT_STREAMS),
        ("Events that such", node::EVENT_BACKLOG),
        ("Connections in a handshake", node::HANDSHAKES),
        ("Queue to one peer", node::LANE_BYTES),
        ("Frames held back", node::DELAYED_BYTES),
        ("Heights ahead", protocol::FUTURE_HEIGHTS as usize),
        ("Rounds ahead", protocol::FUTURE_ROUNDS as usize),
        ("Such messages", protocol::FUTURE_BYTES_PER_SIGNER),
        ("Heights decided", protocol::BACKLOG_HEIGHTS as usize),
        ("Served to one peer", protocol::SERVED_BYTES_PER_INTERVAL),
        ("Asked of one peer", protocol::IN_FLIGHT_BYTES),
        ("Ordered payloads being", protocol::RETRIEVAL_IDS),
        ("Payloads that one peer", protocol::EXTENSION_IDS),
        ("Lapsed requests", protocol::LAPSED_REQUESTS),
        ("Evidence for", protocol::EVIDENCE_PER_KIND),
        ("Proposers that a validator", protocol::BLOCKED_PROPOSERS),
        ("Faults in force", node::FAULTS),
        ("Testnet or script", input::FILE_BYTES as usize),
        ("Latency file", input::FILE_BYTES as usize),
        ("Regions", crate::spec::geography::MOST_REGIONS),
        ("A region's name", crate::spec::geography::REGION_NAME_BYTES),
        ("A latency between", amp_nodes::net::latency::Latency::LONGEST_MS as usize),
        ("Frames on their way", node::LANE_BYTES),
        ("Nesting", input::NESTING),
        ("Steps in a script", steps::MOST_STEPS),
        ("Runs of one", super::run::MOST_RUNS),
        ("Steps in all those", super::run::MOST_STEPS),
        ("`tx` steps", steps::MOST_TRANSACTIONS),
        ("Transactions that `expect-latency`", crate::spec::load::MOST_SAMPLES),
        ("Steps waiting", web::QUEUED_STEPS),
        ("Longest payload lifetime", protocol::PAYLOAD_LIFETIME_HEIGHTS as usize),
        ("Shortest payload lifetime", protocol::LEAST_PAYLOAD_LIFETIME_HEIGHTS as usize),
        ("Snapshot |", protocol::SNAPSHOT_BYTES),
        ("Chunk of", protocol::SNAPSHOT_CHUNK_BYTES),
        ("Snapshots waiting", node::UNWRITTEN_SNAPSHOTS),
        ("Vouched snapshots", protocol::VOUCHED_SNAPSHOTS),
        ("Heights kept beyond", protocol::PRUNING_GRACE_HEIGHTS as usize),
        ("Segments of", node::SEGMENTS),
        ("A file in a node", node::HOME_FILE_BYTES as usize),
        ("WAL", node::WAL_BYTES as usize),
        ("A node's text log", live::LOG_BYTES as usize),
        ("Releases", crate::spec::placement::MOST_RELEASES),
        ("A release's name", crate::spec::release::NAME_BYTES),
    ]);
    assert_are_stated(&kubernetes::LIMITS);
}

#[cfg(feature = "evm")]
#[test]
fn the_page_of_limits_states_those_of_the_evm() {
    use amp_evm::limits as evm;
    assert_are_stated(&[
        ("A transaction's gas", evm::TRANSACTION_GAS as usize),
        ("Transaction body", evm::SIGNED_BYTES),
        ("A block's gas", evm::BLOCK_GAS as usize),
        ("Calls in a batch", evm::BATCH_CALLS),
        ("Gas of one `eth_call`", evm::CALL_GAS as usize),
        ("Gas of one request", evm::REQUEST_GAS as usize),
        ("Seconds for one", evm::REQUEST_TIME.as_secs() as usize),
        ("The answer to one", evm::ANSWER_BYTES),
        ("All transactions, or", evm::WHOLE_BLOCK_BYTES),
        ("Blocks in a search", evm::LOG_RANGE_BLOCKS as usize),
        ("Logs in an answer", evm::LOG_RESULTS),
        ("Addresses in a filter", evm::FILTER_TERMS),
        ("Filters at", evm::FILTERS),
        ("Hashes in one poll", evm::FILTER_HASHES),
        ("Blocks in a fee", evm::FEE_HISTORY_BLOCKS as usize),
        ("Recent blocks", evm::RECENT_BLOCKS),
        ("Values that those", evm::RECENT_VALUES),
        ("Transactions in a validator's", evm::POOL_TRANSACTIONS),
        ("Their bytes", evm::POOL_BYTES),
        ("Those of one sender", evm::SENDER_TRANSACTIONS),
    ]);
}

fn assert_are_stated(limits: &[(&str, usize)]) {
    let page = read("docs/limits.md");
    for (what, limit) in limits {
        let row = page.lines().find(|line| line.starts_with(&format!("| {what}"))).unwrap();
        assert_eq!(number(row.split('|').nth(2).unwrap().trim()), *limit as u64, "{row}");
    }
}
