//! `logs`.

use std::{
    fs::File,
    io::{BufRead, BufReader, Seek},
    os::unix::fs::MetadataExt,
    path::PathBuf,
    time::Duration,
};

use amp::types::NodeName;
use clap::Args;
use serde_json::{Value, json};

use super::{CommandResult, Context, Dir, inherited};
use crate::{
    console,
    failure::{Failure, Verdict},
    rundir::{NODE_LOG, OLD_NODE_LOG},
};

#[derive(Args)]
pub struct Logs {
    /// One node, or a region [default: all]
    node: Option<String>,
    /// Go on printing until the testnet stops
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    dir: Dir,
}

/// A reader that follows a log across its rotations.
struct Tail {
    node: NodeName,
    path: PathBuf,
    reader: Option<BufReader<File>>,
}

impl Tail {
    /// The whole lines that have come since the last call.
    fn lines(&mut self) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        loop {
            let inode = |file: &File| file.metadata().ok().map(|it| it.ino());
            let current = File::open(&self.path).ok();
            if let Some(reader) = &mut self.reader {
                let mut line: Vec<u8> = Vec::new();
                while reader.read_until(b'\n', &mut line).is_ok() && line.ends_with(b"\n") {
                    lines.push(
                        String::from_utf8_lossy(&std::mem::take(&mut line)).trim_end().into(),
                    );
                }
                // A line that is half written is read again next time.
                let _ = reader.seek(std::io::SeekFrom::Current(-(line.len() as i64)));
            }
            match current {
                Some(file)
                    if inode(&file) != self.reader.as_ref().and_then(|it| inode(it.get_ref())) =>
                {
                    self.reader = Some(BufReader::new(file))
                }
                _ => return lines,
            }
        }
    }
}

pub(super) fn run(logs: &Logs, context: &Context) -> CommandResult {
    let (dir, mut tails) = (logs.dir.get(), Vec::<Tail>::new());
    let cluster = dir.cluster()?;
    let only: Vec<NodeName> = match &logs.node {
        Some(word) => dir.testnet()?.geography.regions.resolve(word, None)?,
        None => Vec::new(),
    };
    only.iter().try_for_each(|node| cluster.node(*node).map(drop))?;
    if logs.follow && context.json {
        return Err(Failure::input(
            "--json prints one document, so it cannot follow\n  for JSON lines, set log_format = \"json\"",
        ));
    }
    loop {
        let is_running = dir.has_orchestrator();
        for node in dir.homes().into_iter().filter(|node| only.is_empty() || only.contains(node)) {
            if tails.iter().all(|tail| tail.node != node) {
                let older = File::open(dir.home(node).0.join(OLD_NODE_LOG)).ok();
                tails.push(Tail {
                    node,
                    path: dir.home(node).0.join(NODE_LOG),
                    reader: older.map(BufReader::new),
                });
            }
        }
        let mut lines: Vec<(NodeName, String)> = Vec::new();
        for tail in &mut tails {
            lines.extend(tail.lines().into_iter().map(|line| (tail.node, line)));
        }
        if only.len() != 1 {
            // A line of either format begins with its time.
            lines.sort_by(|a, b| a.1.cmp(&b.1));
        }
        if context.json {
            let lines: Vec<Value> =
                lines.iter().map(|(node, line)| json!({"node": node, "line": line})).collect();
            console::result_json(&json!({"lines": lines}));
            return Ok(Verdict::Pass);
        }
        let print = |(node, line): &(NodeName, String)| {
            if only.len() == 1 {
                console::result(line)
            } else {
                console::result(format!("{node:3} {line}"))
            }
        };
        let is_read = lines.iter().all(print) && !inherited::is_unread(std::io::stdout());
        if !is_read || !logs.follow || !is_running {
            return Ok(Verdict::Pass);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}
