//! What anvil makes of the EVM benchmark's transfers, for comparison. It is one process that
//! agrees with nobody and writes nothing to disk.

use std::{
    net::{Ipv4Addr, TcpListener},
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

use amp_evm::floors::Transfers;
use serde_json::{Value, json};
use tokio::process::Command;

use super::Report;
use crate::{console, failure::Failure};

const TRANSFERS: usize = 10_000;
const BATCH: usize = 250;
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const MOST_TIME: Duration = Duration::from_secs(60);
/// In seconds. Without one, anvil makes blocks as transactions come, and under these batches it
/// then stops answering and takes all of the machine's memory.
const BLOCK_TIMES: [&str; 2] = ["0.1", "0.5"];

/// The transactions a second, at the block time that suits it best.
pub async fn measure(program: &Path) -> Result<f64, Failure> {
    let fail = |cause: String| Failure::no_verdict(format!("{}: {cause}", program.display()));
    console::progress("throughput: anvil");
    let transfers: Vec<String> = Transfers::new(TRANSFERS).raw().collect();
    let mut best: f64 = 0.0;
    for block_time in BLOCK_TIMES {
        let run = tokio::time::timeout(MOST_TIME, run(program, block_time, &transfers)).await;
        best =
            best.max(run.map_err(|_| fail(format!("it took over {MOST_TIME:?}")))?.map_err(fail)?);
    }
    Ok(best)
}

/// Puts its rate, if it was measured, beside that of `evm`.
pub fn add_to(report: &mut Report, txs_per_s: Option<f64>) {
    let Some(txs_per_s) = txs_per_s else {
        report.notes.push("anvil is not on the PATH; --anvil names one to compare with".into());
        return;
    };
    report.notes.push(format!("anvil, which is one node with no disk: {txs_per_s:.0} tx/s"));
    let runs = report.runs.iter_mut().filter(|run| run["app"] == "evm");
    runs.for_each(|run| run["anvil_txs_per_s"] = txs_per_s.into());
}

async fn run(program: &Path, block_time: &str, transfers: &[String]) -> Result<f64, String> {
    let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|it| it.local_addr());
    let address = free.map_err(|it| it.to_string())?;
    let mut command = Command::new(program);
    command.args(["--quiet", "--port", &address.port().to_string(), "--gas-limit"]);
    command.arg(amp_evm::limits::BLOCK_GAS.to_string()).args(["--block-time", block_time]);
    let child = command.stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true).spawn();
    let mut child = child.map_err(|cause| format!("cannot start it: {cause}"))?;
    let client = reqwest::Client::builder().no_proxy().build().map_err(|it| it.to_string())?;
    let node = Node { client, url: format!("http://{address}") };
    while node.call("anvil_nodeInfo", [json!([])]).await.is_err() {
        if let Ok(Some(status)) = child.try_wait() {
            return Err(format!("it ended with {status}"));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    let funds = Transfers::senders().map(|address| json!([address, format!("{:#x}", u128::MAX)]));
    node.call("anvil_setBalance", funds).await?;

    let began = Instant::now();
    for batch in transfers.chunks(BATCH) {
        node.call("eth_sendRawTransaction", batch.iter().map(|raw| json!([raw]))).await?;
    }
    let (mut next, mut included): (u64, usize) = (1, 0);
    while included < transfers.len() {
        let block = [json!([format!("{next:#x}"), false])];
        match node.call("eth_getBlockByNumber", block).await?[0]["result"]["transactions"]
            .as_array()
        {
            Some(hashes) => (next, included) = (next + 1, included + hashes.len()),
            None => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
    Ok(transfers.len() as f64 / began.elapsed().as_secs_f64())
}

struct Node {
    client: reqwest::Client,
    url: String,
}

impl Node {
    /// One batch, with a call for each list of parameters. It fails if any of them does.
    async fn call(
        &self,
        method: &str,
        all: impl IntoIterator<Item = Value>,
    ) -> Result<Value, String> {
        let call =
            |(id, params)| json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        let calls: Value = all.into_iter().enumerate().map(call).collect();
        let answers = async { self.client.post(&self.url).json(&calls).send().await?.json().await };
        let answers: Vec<Value> = answers.await.map_err(|it: reqwest::Error| it.to_string())?;
        match answers.iter().find_map(|it| it.get("error")) {
            Some(error) => Err(format!("{method} failed: {error}")),
            None => Ok(answers.into()),
        }
    }
}
