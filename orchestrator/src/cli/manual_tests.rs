//! Keeps `docs/limits.md` in step with the code.

use amp::limits as protocol;
use amp_nodes::limits as node;

use crate::{engines::process, scripts::steps, spec::input, web};

fn number(cell: &str) -> u64 {
    let (digits, unit) = cell.split_once(' ').unwrap_or((cell, "B"));
    let transition = 10 * ["B", "KiB", "MiB"].iter().position(|it| *it == unit).unwrap();
    digits.replace(',', "").parse::<u64>().unwrap() << transition
}

#[test]
fn the_page_states_the_limits_that_the_code_has() {
    let page =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/limits.md")).unwrap();
    for (what, limit) in [
        ("Validators", protocol::VALIDATORS),
        ("Listed proposers", protocol::LISTED_PROPOSERS),
        ("Guest proposers", protocol::GUEST_PROPOSERS),
        ("One validator's power", protocol::POWER as usize),
        ("Frame |", protocol::FRAME_BYTES),
        ("Frame before", node::HANDSHAKE_FRAME_BYTES),
        ("Payload |", protocol::PAYLOAD_BYTES),
        ("Transaction body", protocol::TRANSACTION_BYTES),
        ("Transaction lifetime", protocol::TRANSACTION_LIFETIME_HEIGHTS as usize),
        ("Ids in an extension", protocol::EXTENSION_IDS),
        ("Parts of a baseline block", protocol::BLOCK_PARTS),
        ("A proposer's queue", protocol::PROPOSER_QUEUE_BYTES),
        ("HTTP body", node::HTTP_BODY_BYTES),
        ("HTTP connections", node::HTTP_CONNECTIONS),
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
        ("Nesting", input::NESTING),
        ("Steps in a script", steps::MOST_STEPS),
        ("Steps waiting", web::QUEUED_STEPS),
        ("A file in a node", node::HOME_FILE_BYTES as usize),
        ("WAL", node::WAL_BYTES as usize),
        ("A node's text log", process::LOG_BYTES as usize),
    ] {
        let row = page.lines().find(|line| line.starts_with(&format!("| {what}"))).unwrap();
        assert_eq!(number(row.split('|').nth(2).unwrap().trim()), limit as u64, "{row}");
    }
}
