//! `bench`.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Subcommand, value_parser};
use serde_json::json;

use super::{CommandResult, Context, signals::Signals};
use crate::{
    bench::{self, bandwidth, consensus, copying, fairness, latency, long, sealed, throughput},
    failure::{Failure, Verdict},
    spec::input::{ByteRate, Document},
};

/// The load's transactions outlive a run of this length, at the suites' block times.
const MOST_DURATION: Duration = Duration::from_secs(300);
/// Each validator has a proposer in `bandwidth`, so that is the tighter limit.
const MOST_N: i64 = amp::limits::LISTED_PROPOSERS as i64;
/// Below this, votes alone fill a link. Above it, a queue at a link outgrows its bound in memory.
const LINK_RATES: std::ops::RangeInclusive<u64> = 100_000..=125_000_000;

#[derive(Args)]
pub struct Bench {
    #[command(subcommand)]
    suite: Suite,
    /// Write the plots here. The nodes run under it too, so this is the disk that is measured
    #[arg(long, global = true, value_name = "DIR", default_value = "amp-bench")]
    out: PathBuf,
    /// How long to measure each run, 1s to 5m [default: 3s; bandwidth, fairness and latency 10s; long 15s]
    #[arg(long, global = true, value_parser = duration)]
    duration: Option<Duration>,
    /// Exit with 1 if a target is missed
    #[arg(long, global = true)]
    check: bool,
}

#[derive(Subcommand, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
enum Suite {
    /// CPU time for an empty height, against its signatures alone
    Consensus {
        /// Numbers of validators
        #[arg(long, value_delimiter = ',', default_value = "4,7,16,50", value_parser = value_parser!(u16).range(4..=MOST_N))]
        n: Vec<u16>,
    },
    /// Transactions a second on four validators, against the machine's limit
    Throughput {
        /// Applications
        #[arg(long, value_enum, value_delimiter = ',', default_value = "ledger,bytes")]
        app: Vec<throughput::App>,
        /// Give the same transfers of ether to this anvil [default: the one on the PATH, if any]
        #[cfg(feature = "evm")]
        #[arg(long, value_name = "PROGRAM")]
        anvil: Option<PathBuf>,
    },
    /// Bytes decided over capped links, under AMP and under Tendermint
    Bandwidth {
        /// Numbers of validators
        #[arg(long, value_delimiter = ',', default_value = "4,16,50", value_parser = value_parser!(u16).range(4..=MOST_N))]
        n: Vec<u16>,
        /// Numbers of proposers [default: as many as there are validators]
        #[arg(long, value_name = "K", value_delimiter = ',', value_parser = value_parser!(u16).range(1..=MOST_N))]
        proposers: Vec<u16>,
        /// What each node can send, and receive: 100kB/s to 1Gbit/s
        #[arg(long, value_name = "RATE", default_value = "10Mbit/s", value_parser = link)]
        link: u64,
    },
    /// Message delays, and milliseconds across the world, from submission to finality
    Latency,
    /// What f validators gain by censoring and by sandwiching: under AMP, sealed or not, and under Tendermint
    Fairness {
        /// Numbers of validators
        #[arg(long, value_delimiter = ',', default_value = "16", value_parser = value_parser!(u16).range(4..=MOST_N))]
        n: Vec<u16>,
    },
    /// What sealing costs: throughput against its cryptography, latency, and open transactions
    Sealed,
    /// What a long run costs: growth with the chain under `retain`, upkeep, and an idle chain
    Long {
        /// What to measure
        #[arg(long, value_enum, value_delimiter = ',', default_value = "growth,upkeep,idle")]
        part: Vec<long::Part>,
        /// The height that `growth` compares with ten times itself
        #[arg(long, default_value_t = 300, value_parser = value_parser!(u64).range(5..=100_000))]
        height: u64,
    },
    /// The far end of plain copying. `throughput` starts it
    #[command(hide = true)]
    Sink,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|cause| cause.to_string())?;
    let is_in_range = (Duration::from_secs(1)..=MOST_DURATION).contains(&duration);
    if is_in_range { Ok(duration) } else { Err("a run is measured for 1s to 5m".into()) }
}

fn link(text: &str) -> Result<u64, String> {
    let document = Document::from_json(json!({"link": text}));
    let ByteRate(rate) = document.root().required("link").map_err(|it| it.to_string())?;
    if LINK_RATES.contains(&rate) { Ok(rate) } else { Err("a link is 100kB/s to 1Gbit/s".into()) }
}

#[cfg(feature = "evm")]
fn find_anvil(given: Option<&std::path::Path>) -> Result<Option<PathBuf>, Failure> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let name = given.unwrap_or("anvil".as_ref());
    let mut places = given
        .map(PathBuf::from)
        .into_iter()
        .chain(std::env::split_paths(&path).map(|it| it.join(name)));
    match (places.find(|it| it.is_file()), given) {
        (None, Some(given)) => {
            Err(Failure::input(format!("--anvil: no program is at {}", given.display())))
        }
        (found, _) => Ok(found.map(|it| std::path::absolute(&it).unwrap_or(it))),
    }
}

pub(super) async fn run(
    Bench { suite, out, duration, check }: &Bench,
    context: &Context,
) -> CommandResult {
    let seconds = match suite {
        Suite::Sink => return copying::sink().map(|()| Verdict::Pass).map_err(Failure::no_verdict),
        Suite::Consensus { .. } | Suite::Throughput { .. } | Suite::Sealed => 3,
        Suite::Bandwidth { .. } | Suite::Fairness { .. } | Suite::Latency => 10,
        Suite::Long { .. } => 15,
    };
    std::fs::create_dir_all(out)
        .and_then(|()| tempfile::tempfile_in(out))
        .map_err(|cause| Failure::input(format!("cannot write in {}: {cause}", out.display())))?;
    let duration = duration.unwrap_or(Duration::from_secs(seconds));
    let bench = bench::Bench { apps: context.apps.clone(), out: out.clone(), duration };
    let load = bench::load_average();
    let measuring = async {
        let report = match suite {
            Suite::Consensus { n } => consensus::run(&bench, n).await?,
            #[cfg(feature = "evm")]
            Suite::Throughput { app, anvil } if app.contains(&throughput::App::Evm) => {
                // It goes first, so that its failure does not cost minutes of results.
                let anvil_txs_per_s = match find_anvil(anvil.as_deref())? {
                    Some(program) => Some(bench::anvil::measure(&program).await?),
                    None => None,
                };
                let mut report = throughput::run(&bench, app).await?;
                bench::anvil::add_to(&mut report, anvil_txs_per_s);
                report
            }
            Suite::Throughput { app, .. } => throughput::run(&bench, app).await?,
            Suite::Bandwidth { n, proposers, link } => {
                bandwidth::run(&bench, n, proposers, *link).await?
            }
            Suite::Latency => latency::run(&bench).await?,
            Suite::Fairness { n } => fairness::run(&bench, n).await?,
            Suite::Sealed => sealed::run(&bench).await?,
            Suite::Long { part, height } => long::run(&bench, part, *height).await?,
            Suite::Sink => unreachable!("a sink has returned above"),
        };
        let has_failed = *check && report.has_missed_target();
        let (mut json, mut text) = report.publish(suite.into(), &bench, load)?;
        if has_failed {
            json["verdict"] = json!(Verdict::Fail);
            text += "\nFAIL: a target was missed";
        }
        context.report(&json, text);
        Ok(if has_failed { Verdict::Fail } else { Verdict::Pass })
    };
    Signals::listen()?.unless_stopped(measuring).await
}
