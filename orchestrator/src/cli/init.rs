//! `init`, and the flags that it shares with `up`.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::{CommandResult, Context, Dir};
use crate::{
    console::{self, shell_word},
    engines::live::Deployment,
    failure::{Failure, Verdict},
    spec::{bundle::BundleKind, input::Document, testnet::Testnet},
};

/// Flags override the file. On resuming, what neither gives stays as it was.
#[derive(Args)]
pub struct TestnetFlags {
    /// Validators [default: 4]
    #[arg(long)]
    n: Option<u64>,
    /// The voting power that may be Byzantine [default: the most that n tolerates]
    #[arg(long)]
    f: Option<u64>,
    /// Proposers [default: 3]
    #[arg(long)]
    proposers: Option<u64>,
    /// A testnet file, or the name of a bundled one
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The least time between heights; 0ms runs them back to back [default: 100ms]
    #[arg(long, value_name = "DURATION")]
    block_time: Option<String>,
    /// The time between heights while nothing waits to be ordered [default: the block time]
    #[arg(long, value_name = "DURATION")]
    idle_block_time: Option<String>,
    /// The latest heights to keep; 0 keeps all [default: 0]
    #[arg(long, value_name = "HEIGHTS")]
    retain: Option<u64>,
    /// Seeds a random topology, jitter and loss [default: 0]
    #[arg(long)]
    seed: Option<u64>,
    /// ledger, bytes, or one that this binary adds [default: ledger]
    #[arg(long)]
    app: Option<String>,
    /// The first of a run of ports; 0 for any that are free [default: 0, or as before]
    #[arg(long)]
    port: Option<u16>,
    /// Any other key of a testnet file, such as topology=ring
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Delete the chain in DIR and start a new one
    #[arg(long)]
    pub fresh: bool,
    #[command(flatten)]
    pub(super) dir: Dir,
}

impl TestnetFlags {
    /// `check` is shown the testnet before anything is changed.
    pub(super) fn prepare(
        &self,
        context: &Context,
        check: impl Fn(&Testnet) -> Result<(), Failure>,
    ) -> Result<Deployment, Failure> {
        let mut document = self.config.as_deref().map_or_else(
            || Ok(Document::from_json(json!({}))),
            |path| BundleKind::Testnet.load(path),
        )?;
        for setting in &self.set {
            let (key, value) = setting
                .split_once('=')
                .ok_or_else(|| Failure::input(format!("--set takes KEY=VALUE, not {setting:?}")))?;
            document.set(&crate::spec::input::normal_key(key), value.into());
        }
        let Self { n, f, proposers, block_time, idle_block_time, retain, seed, app, port, .. } =
            self;
        let flags = json!({
            "n": n, "f": f, "proposers": proposers, "seed": seed, "app": app, "port": port,
            "block_time": block_time, "idle_block_time": idle_block_time, "retain": retain,
        });
        for (key, value) in
            flags.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
        {
            document.set(key, value.clone());
        }
        Deployment::prepare(&self.dir.get(), self.fresh, |resumed| {
            let testnet = Testnet::read(&document.root(), resumed, &context.apps)?;
            check(&testnet).map(|()| testnet)
        })
    }
}

pub(super) fn run(testnet: &TestnetFlags, context: &Context) -> CommandResult {
    let dir = testnet.dir.get();
    if dir.has_chain() && !testnet.fresh {
        return Err(Failure::input(format!(
            "{} holds a testnet already\n  use another --dir, or start over with --fresh",
            dir.0.display()
        )));
    }
    let cluster = testnet.prepare(context, |_| Ok(()))?.cluster;
    let command = |name| format!("amp-testnet node --home {}", shell_word(&dir.home(name).0));
    let rows: Vec<Vec<String>> = cluster
        .nodes
        .iter()
        .map(|node| vec![node.name.to_string(), node.http.clone(), command(node.name)])
        .collect();
    context.report(&cluster, console::table(&rows));
    Ok(Verdict::Pass)
}
