//! `tx`.

use std::time::{Duration, Instant};

use amp::{crypto::Hash, types::NodeName};
use amp_nodes::http::views::{Accepted, TxPlace};
use clap::{Args, Subcommand};
use futures_util::future::join_all;
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use super::{CommandResult, Context, Dir};
use crate::{
    engines::client::{CallError, Client, call},
    failure::{Failure, Verdict},
    rundir::{Cluster, NodeEntry, RunDir},
    spec::input::Document,
};

/// Once one validator has finalized the transaction, how long the others get to follow.
const STRAGGLER_TIME: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Tx {
    #[command(subcommand)]
    kind: Kind,
    /// The whole priority fee
    #[arg(long, global = true, default_value_t = 0)]
    fee: u64,
    /// The proposer to send it to [default: the first that runs]
    #[arg(long, global = true, value_name = "PROPOSER")]
    via: Option<NodeName>,
    /// Wait until the validators have finalized it
    #[arg(long, global = true)]
    wait: bool,
    /// How long --wait waits
    #[arg(long, global = true, default_value = "60s", value_name = "DURATION")]
    timeout: String,
    #[command(flatten)]
    dir: Dir,
}

#[derive(Subcommand)]
enum Kind {
    /// Move coins from one account to another
    Transfer { from: String, to: String, amount: u64 },
    /// Sell coins or tokens to the pool
    Swap {
        from: String,
        #[arg(value_parser = ["coin", "token"])]
        sell: String,
        amount: u64,
        /// Fail rather than receive less than this
        #[arg(long, default_value_t = 0)]
        min_out: u64,
    },
}

pub(super) async fn run(tx: &Tx, context: &Context) -> CommandResult {
    let timeout: Duration =
        Document::from_json(json!({"timeout": tx.timeout})).root().required("timeout")?;
    let dir = tx.dir.get();
    let (cluster, client) = (dir.cluster()?, Client::for_dir(&dir)?);
    let running = |node: &&NodeEntry| !node.name.is_validator() && dir.home(node.name).is_running();
    let proposer = match tx.via {
        Some(name) if name.is_validator() => {
            return Err(Failure::input(format!("{name} is a validator; --via takes a proposer")));
        }
        Some(name) => Some(cluster.node(name)?).filter(running),
        None => cluster.nodes.iter().find(running),
    };
    let idle = || {
        Failure::no_verdict(tx.via.map_or_else(
            || "no proposer is running".into(),
            |name| format!("{name} is not running"),
        ))
    };
    let proposer = proposer.ok_or_else(idle)?;
    let body = match &tx.kind {
        Kind::Transfer { from, to, amount } => {
            json!({"from": from, "to": to, "amount": amount, "fee": tx.fee})
        }
        Kind::Swap { from, sell, amount, min_out } => {
            json!({"from": from, "sell": sell, "amount": amount, "min_out": min_out, "fee": tx.fee})
        }
    };
    let accepted: Accepted =
        call(client.request(Method::POST, &proposer.http, "/tx").json(&body)).await?;
    let (via, hash) = (
        proposer.name,
        *accepted.hashes.first().ok_or_else(|| Failure::no_verdict("the proposer gave no hash"))?,
    );
    if !tx.wait {
        context.report(
            &json!({"hash": hash, "via": via, "status": "accepted"}),
            format!("{hash} accepted by {via}"),
        );
        return Ok(Verdict::Pass);
    }

    let (place, validators) = wait(&hash, timeout, &dir, &cluster, &client).await?;
    let note =
        if place.tx.note.is_empty() { String::new() } else { format!(" ({})", place.tx.note) };
    let text = format!(
        "{hash} finalized at height {} by {} validators: {}{note}",
        place.height,
        validators.len(),
        place.tx.status
    );
    let mut receipt: Value = json!(place);
    (receipt["via"], receipt["validators"]) = (json!(via), json!(validators));
    context.report(&receipt, text);
    Ok(if place.tx.status == "ok" { Verdict::Pass } else { Verdict::Fail })
}

/// The receipt, and the validators that have it.
async fn wait(
    hash: &Hash,
    timeout: Duration,
    dir: &RunDir,
    cluster: &Cluster,
    client: &Client,
) -> Result<(TxPlace, Vec<NodeName>), Failure> {
    let mut end = Instant::now() + timeout;
    loop {
        let validators: Vec<&NodeEntry> = cluster
            .nodes
            .iter()
            .filter(|it| it.name.is_validator() && dir.home(it.name).is_running())
            .collect();
        let ask = |node: &&NodeEntry| {
            call::<TxPlace>(
                client
                    .request(Method::GET, &node.http, &format!("/tx/{hash}"))
                    .timeout(STRAGGLER_TIME),
            )
        };
        let (mut receipt, mut holders) = (None::<TxPlace>, Vec::<NodeName>::new());
        for (node, answer) in validators.iter().zip(join_all(validators.iter().map(ask)).await) {
            match answer {
                Ok(place) => {
                    receipt = Some(place);
                    holders.push(node.name);
                    end = end.min(Instant::now() + STRAGGLER_TIME);
                }
                Err(CallError::Refused { status: StatusCode::NOT_IMPLEMENTED, cause }) => {
                    return Err(Failure::no_verdict(format!("{hash} was accepted, but {cause}")));
                }
                Err(_) => {}
            }
        }
        match (receipt, Instant::now() >= end) {
            (Some(place), is_over) if is_over || holders.len() == validators.len() => {
                return Ok((place, holders));
            }
            (None, true) => {
                return Err(Failure::no_verdict(format!(
                    "{hash} was accepted, and is not finalized after {timeout:?}"
                )));
            }
            _ => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}
