//! The table of nodes that `status` prints and `up` keeps redrawing.

use amp_nodes::node::Status;

use super::Overview;
use crate::{console, rundir::NodeEntry};

const HEADINGS: [&str; 11] = [
    "NODE", "PID", "STATE", "HEIGHT", "ROUND", "BLOCK", "PENDING", "TXS", "PEERS", "URL", "FAULTS",
];
/// This column comes after the state, unless every node runs this binary.
const RELEASE: &str = "RELEASE";
const RELEASE_PLACE: usize = 3;
/// The columns that a narrow terminal does without, the least useful first.
const DISPENSABLE: [&str; 8] = ["PID", "BLOCK", "URL", "PEERS", "TXS", "PENDING", "ROUND", RELEASE];

fn row(overview: &Overview, node: &NodeEntry) -> Vec<String> {
    let (status, dash) = (overview.snapshot.statuses.get(&node.name), || "-".to_owned());
    let figures: [String; 5] = match status {
        Some(Status { validator: Some(it), .. }) => [
            it.finalized_height.to_string(),
            it.round.to_string(),
            it.finalized_hash.short(),
            it.pending.to_string(),
            it.finalized_txs.to_string(),
        ],
        Some(Status { proposer: Some(it), .. }) => [
            it.followed_height.map_or_else(dash, |it| it.to_string()),
            dash(),
            dash(),
            it.open_payloads.to_string(),
            it.ordered.to_string(),
        ],
        _ => std::array::from_fn(|_| dash()),
    };
    let state = match status.and_then(|it| it.validator.as_ref()) {
        Some(it) if it.syncing => "syncing".into(),
        Some(it) if it.power == 0 && node.power == 0 => "following".into(),
        _ => overview.state(node.name),
    };
    let who = [node.name.to_string(), node.pid.map_or_else(dash, |pid| pid.to_string()), state];
    let peers = status.map_or_else(dash, |it| it.peers.len().to_string());
    [&who[..], &figures, &[peers, node.http.clone(), status.map(faults).unwrap_or_default()]]
        .concat()
}

/// Each kind of fault once, with its number if there are several.
fn faults(status: &Status) -> String {
    let mut kinds: Vec<(&str, usize)> = Vec::new();
    for fault in &status.faults {
        match kinds.iter_mut().find(|(kind, _)| *kind == fault.kind) {
            Some((_, count)) => *count += 1,
            None => kinds.push((&fault.kind, 1)),
        }
    }
    console::list(kinds.into_iter().map(|(kind, count)| match count {
        1 => kind.into(),
        _ => format!("{kind}×{count}"),
    }))
}

/// Drops columns until the table fits, and then cuts short the lines that still do not.
fn fit(mut rows: Vec<Vec<String>>, columns: usize) -> String {
    let is_wide = |line: &str| line.chars().count() > columns;
    for heading in DISPENSABLE {
        if console::table(&rows).lines().any(is_wide)
            && let Some(place) = rows[0].iter().position(|it| it == heading)
        {
            rows.iter_mut().for_each(|row| drop(row.remove(place)));
        }
    }
    let cut = |line: &str| match is_wide(line) {
        true => line.chars().take(columns.saturating_sub(1)).chain(['…']).collect(),
        false => line.to_owned(),
    };
    console::table(&rows).lines().map(cut).collect::<Vec<String>>().join("\n")
}

/// At most `most` nodes, in at most `columns`.
pub fn render(overview: &Overview, most: usize, columns: usize) -> String {
    let mut rows: Vec<Vec<String>> = vec![HEADINGS.map(String::from).into()];
    rows.extend(overview.cluster.nodes.iter().take(most).map(|node| row(overview, node)));
    if overview.cluster.has_other_releases() {
        let releases = overview.cluster.nodes.iter().map(|node| node.release.as_str());
        for (row, cell) in rows.iter_mut().zip([RELEASE].into_iter().chain(releases)) {
            row.insert(RELEASE_PLACE, cell.into());
        }
    }
    let table = fit(rows, columns);
    match overview.cluster.nodes.len().saturating_sub(most) {
        0 => table,
        rest => format!("{table}\n… and {rest} more; `amp-testnet status` lists them all"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_any_width_the_table_fits_and_the_faults_are_the_last_to_go() {
        let cells =
            "v0 123456 running 1200 0 0a1b2c3d 12 140000 6 http://127.0.0.1:12345 partition";
        let rows =
            vec![HEADINGS.map(String::from).into(), cells.split(' ').map(String::from).collect()];
        for columns in 1..120 {
            let table = fit(rows.clone(), columns);
            assert!(table.lines().all(|line| line.chars().count() <= columns), "{table}");
            assert_eq!(table.ends_with("partition"), columns >= 32, "{table}");
        }
        assert!(
            fit(rows.clone(), 80).contains("PENDING") && !fit(rows.clone(), 80).contains("PID")
        );
        assert_eq!(fit(rows.clone(), 120), console::table(&rows));
    }
}
