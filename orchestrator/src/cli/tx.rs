//! `tx`: composes a transaction, and sends it to a proposer.

mod nonce;
mod receipt;

use std::time::Duration;

use amp::{
    crypto::Hash,
    types::{Height, Role, Transaction},
};
use amp_nodes::{
    http::{parse_json, views::Accepted},
    intake::Intake,
};
use clap::{Args, Subcommand};
use futures_util::future::select_ok;
use reqwest::Method;
use serde_json::{Value, json};

use super::{CommandResult, Context, Dir};
use crate::{
    engines::{
        client::{CallError, Client, call_process, is_stopped},
        running_clock,
        sealing::{compose_sealed, fresh_randomness},
    },
    failure::{Failure, Verdict},
    rundir::{Cluster, NodeEntry, RunDir},
    spec::{app_of, input::Document, nonces::NonceSource},
};

/// How long a proposer has to itself before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct Tx {
    #[command(subcommand)]
    kind: Kind,
    /// The whole priority fee of a transfer or a swap [default: 0]
    #[arg(long, global = true)]
    fee: Option<u64>,
    /// The proposer to send it to, or its region [default: the first that answers]
    #[arg(long, global = true, value_name = "PROPOSER")]
    via: Option<String>,
    /// Seal it here, so that no node can read it until its place in the chain is decided
    #[arg(long, global = true)]
    seal: bool,
    /// Wait until the validators have finalized it
    #[arg(long, global = true)]
    wait: bool,
    /// How long the whole command may take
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
    /// Send a transaction of any application
    Send {
        /// A JSON object, in the form that the application takes at POST /tx
        #[arg(value_name = "JSON")]
        body: String,
    },
}

impl Tx {
    /// What the application named `app` is to compose.
    fn request(&self, app: &str, dir: &RunDir) -> Result<Value, Failure> {
        let fee = self.fee.unwrap_or(0);
        match &self.kind {
            Kind::Send { .. } if self.fee.is_some() => Err(Failure::input(
                "--fee is for transfer and swap\n  give the fee in the JSON, if the app has one",
            )),
            Kind::Send { body } => match parse_json(body.as_bytes()) {
                Ok(request) if request.is_object() => Ok(request),
                Ok(_) => Err(Failure::input("a transaction is one JSON object")),
                Err(cause) => Err(Failure::Input(format!(
                    "{cause}\n  give one object in single quotes, as in '{{\"data\": \"c0ffee\"}}'"
                ))),
            },
            _ if app != "ledger" => Err(Failure::input(format!(
                "transfer and swap are the ledger's, and this testnet runs the app {app:?}\n  \
                 send its transactions with {}",
                dir.command("tx send JSON")
            ))),
            Kind::Transfer { from, to, amount } => {
                Ok(json!({"from": from, "to": to, "amount": amount, "fee": fee}))
            }
            Kind::Swap { from, sell, amount, min_out } => Ok(
                json!({"from": from, "sell": sell, "amount": amount, "min_out": min_out, "fee": fee}),
            ),
        }
    }
}

/// The testnet that the command talks to, and the time that it has for all of that.
struct Session {
    dir: RunDir,
    cluster: Cluster,
    client: Client,
    /// On the running clock.
    deadline: Duration,
    /// The `--timeout`, for messages.
    timeout: humantime::FormattedDuration,
}

impl Session {
    fn time_left(&self) -> Duration {
        self.deadline.saturating_sub(running_clock::now())
    }

    fn is_running(&self, node: &NodeEntry) -> bool {
        self.dir.home(node.name).is_running()
    }

    /// The running proposers that may be used, the most promising first.
    fn proposers(&self, via: Option<&str>) -> Result<Vec<&NodeEntry>, Failure> {
        let mut proposers: Vec<&NodeEntry> = match via {
            Some(word) => {
                let regions = self.dir.testnet()?.geography.regions;
                let names = regions.resolve(word, Some(Role::Proposer))?;
                if let Some(name) = names.iter().find(|name| name.is_validator()) {
                    let cause = format!("{name} is a validator; --via takes a proposer");
                    return Err(Failure::Input(cause));
                }
                names.into_iter().map(|name| self.cluster.node(name)).collect::<Result<_, _>>()?
            }
            None => self.cluster.nodes.iter().filter(|node| !node.name.is_validator()).collect(),
        };
        proposers.retain(|node| self.is_running(node));
        proposers.sort_by_cached_key(|node| node.pid.is_some_and(is_stopped));
        match via {
            _ if !proposers.is_empty() => Ok(proposers),
            Some(name) => Err(Failure::no_verdict(format!("{name} is not running"))),
            None => Err(Failure::no_verdict("no proposer is running")),
        }
    }

    /// The first proposer to answer, and the height that it has followed the chain to. Asking for
    /// its status first means that a silent one is never left with a transaction to find later.
    async fn choose_proposer(&self, via: Option<&str>) -> Result<(&NodeEntry, Height), Failure> {
        let proposers = self.proposers(via)?;
        // All of them get their turn within the first half of the time.
        let head_start = HEAD_START.min(self.time_left() / (2 * proposers.len() as u32));
        let attempts = proposers.into_iter().zip(0..).map(|(node, place)| {
            Box::pin(async move {
                running_clock::sleep(head_start * place).await;
                self.followed_height(node).await.map(|height| (node, height))
            })
        });
        let chosen = select_ok(attempts).await.map(|(chosen, _)| chosen);
        chosen.map_err(|cause| Failure::no_verdict(format!("nothing was sent: {cause}")))
    }

    async fn followed_height(&self, node: &NodeEntry) -> Result<Height, String> {
        let (name, chain) = (node.name, &self.cluster.chain_id);
        match self.client.status_within(node, chain, self.time_left()).await {
            Ok(status) => status.proposer.and_then(|it| it.followed_height).ok_or_else(|| {
                format!("{name} has seen no decision yet, so no expiry can be chosen")
            }),
            Err(CallError::Stopped { .. }) => Err(format!("{name} is paused")),
            Err(CallError::TimedOut { .. }) => {
                Err(format!("{name} did not answer within {}", self.timeout))
            }
            Err(cause) => Err(format!("{name}: {cause}")),
        }
    }

    async fn submit(&self, node: &NodeEntry, transaction: Transaction) -> Result<Hash, Failure> {
        let hash = transaction.hash();
        let request = self.client.request(Method::POST, &node.http, "/tx");
        let request = request
            .header("content-type", "application/octet-stream")
            .body(Transaction::join_all(&[transaction]))
            .timeout(self.time_left());
        match call_process::<Accepted>(request, node.pid).await {
            Ok(_) => Ok(hash),
            Err(refusal @ CallError::Refused { .. }) => Err(refusal.into()),
            Err(_) => Err(Failure::no_verdict(format!(
                "{hash} was sent to {}, which did not say whether it took it",
                node.name
            ))),
        }
    }
}

pub(super) async fn run(tx: &Tx, context: &Context) -> CommandResult {
    let timeout: Duration =
        Document::from_json(json!({"timeout": tx.timeout})).root().required("timeout")?;
    let (deadline, dir) = (running_clock::now() + timeout, tx.dir.get());
    let (cluster, client, genesis) = (dir.cluster()?, Client::for_dir(&dir)?, dir.genesis()?);
    let request = tx.request(&genesis.app, &dir)?;
    if tx.seal || request.get("raw").is_none() {
        let hint =
            if tx.seal { "start a new one with --set sealed=optional" } else { "add --seal" };
        let is_allowed = dir.testnet()?.check_sealing(tx.seal);
        is_allowed.map_err(|cause| Failure::input(format!("{cause}\n  {hint}")))?;
    }
    let app = app_of(&context.apps, &genesis).map_err(|cause| {
        Failure::input(format!("{cause}\n  use the binary that started the testnet"))
    })?;
    let timeout = humantime::format_duration(timeout);
    let session = Session { dir, cluster, client, deadline, timeout };
    let (proposer, height) = session.choose_proposer(tx.via.as_deref()).await?;
    let request = match NonceSource::of(&*app, &request) {
        Some(source) => source.fill(nonce::of_account(&session, &source.account).await?),
        None => request,
    };
    let (chain, seal_mode, decided) = (genesis.chain_id, genesis.seal_mode(), Some(height));
    let intake = Intake { app: &*app, chain, seal_mode, decided };
    let randomness @ (nonce, _) = fresh_randomness().map_err(Failure::no_verdict)?;
    let transaction = match tx.seal {
        true => compose_sealed((&*app, &genesis), &request, decided, randomness).map(|it| it.0),
        false => intake.compose(&request, nonce),
    };
    let transaction = transaction.map_err(Failure::input)?;
    intake.check(std::slice::from_ref(&transaction)).map_err(Failure::input)?;
    let (via, hash) = (proposer.name, session.submit(proposer, transaction).await?);
    if !tx.wait {
        context.report(
            &json!({"hash": hash, "via": via, "status": "accepted"}),
            format!("{hash} accepted by {via}"),
        );
        return Ok(Verdict::Pass);
    }

    let (place, validators) = receipt::wait(&session, hash).await?;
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
    context.report(&receipt, amp_nodes::text::escape_line(text));
    Ok(if place.tx.status == "ok" { Verdict::Pass } else { Verdict::Fail })
}
