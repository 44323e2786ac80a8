//! `up`: runs a testnet until it is told to stop, and then audits it.

use std::{
    io::{ErrorKind, IsTerminal},
    time::Duration,
};

use amp::types::NodeName;
use clap::Args;
use serde_json::json;
use tokio::sync::{mpsc, watch};

use super::{Context, Outcome, audit, detach, init::Shape, signals::Signals};
use crate::{
    audit::Facts,
    console,
    engines::process::{Processes, Site},
    failure::Failure,
    rundir,
    rundir::{RunDir, journal},
    scripts::{
        controller::{Director, Snapshot},
        model::{Cast, State},
    },
    spec::{input::Document, load::Load},
    web,
    web::{Done, Request, overview::Overview},
};

#[derive(Args)]
pub struct Up {
    #[command(flatten)]
    shape: Shape,
    /// Generated transactions a second; 0 for none
    #[arg(long, value_name = "TX_PER_S", default_value_t = Load::LIGHT.rate)]
    load: u64,
    /// Stop after this long, counted from the first block
    #[arg(long)]
    duration: Option<String>,
    /// Return once every validator has finalized a block, and leave the testnet running
    #[arg(long)]
    detach: bool,
}

pub(super) async fn run(up: &Up, context: &Context) -> Outcome {
    match (up.detach, detach::is_detached()) {
        (true, false) => detach::launch(&up.shape.dir.get(), context).await,
        (true, true) => {
            nix::unistd::setsid().map_err(Failure::no_verdict)?;
            orchestrate(up, context).await.inspect_err(|failure| {
                detach::answer(Err(failure));
            })
        }
        (false, _) => orchestrate(up, context).await,
    }
}

/// A resumed chain remembers who has been Byzantine. Its twins and guests stay down until asked for.
fn cast(site: &Site, load: Load) -> Result<Cast, Failure> {
    let (mut cast, mut facts) = (Cast::new(site.testnet.clone(), load), Facts::default());
    journal::read(&site.dir.join(rundir::JOURNAL), |entry| facts.learn(entry.height, entry.event))?;
    (cast.faulty, cast.is_resumed) = (facts.faulty, site.dir.has_logs());
    let idle = |name: NodeName| if name.twin { State::Down } else { State::Left };
    for node in &site.cluster.nodes {
        cast.nodes.entry(node.name).or_insert(idle(node.name));
    }
    Ok(cast)
}

async fn orchestrate(up: &Up, context: &Context) -> Outcome {
    let flags = Document::from_json(json!({"rate": up.load, "duration": up.duration}));
    let (load, duration) =
        (Load::LIGHT.read(&flags.root())?, flags.root().optional::<Duration>("duration")?);
    let mut signals = Signals::listen()?;
    let site = up.shape.prepare(context)?;
    let (dir, url, cast) =
        (site.dir.clone(), site.cluster.orchestrator.http.clone(), cast(&site, load)?);
    if up.detach {
        let log = std::fs::File::create(dir.join(rundir::ORCHESTRATOR_LOG));
        console::divert(log.map_err(|cause| {
            Failure::no_verdict(format!("{}: {cause}", rundir::ORCHESTRATOR_LOG))
        })?);
    }
    let verb = if cast.is_resumed { "resuming" } else { "starting" };
    console::progress(format!(
        "{verb} {} validators (f = {}) and {} proposers in {}",
        site.testnet.n(),
        site.testnet.f,
        site.testnet.proposers,
        dir.0.display()
    ));

    let (publisher, snapshots) = watch::channel(Snapshot::default());
    let ((steps, mut requests), (down, mut downs)) =
        (mpsc::channel(web::QUEUED_STEPS), mpsc::channel(1));
    let api = web::Api {
        dir: dir.clone(),
        apps: context.apps.clone(),
        load,
        token: site.token.clone(),
        snapshots: snapshots.clone(),
        steps,
        down,
    };
    actix_web::rt::spawn(web::serve(&url, api)?);
    let mut director =
        Director::new(Box::new(Processes::new(site, &context.apps)?), cast, |text| {
            console::progress(text)
        });
    director.snapshots = Some(publisher);

    let ready = tokio::select! {
        ready = signals.unless_stopped(director.begin()) => ready,
        _ = downs.recv() => Err(Failure::no_verdict("the testnet was stopped as it started")),
    };
    let ready = ready.and_then(|()| match up.detach && !detach::answer(Ok(())) {
        true => Err(Failure::no_verdict(ErrorKind::BrokenPipe)),
        false => Ok(()),
    });
    if let Err(failure) = ready {
        director.end(Err(failure.clone())).await?;
        return Err(failure);
    }
    console::progress(format!(
        "the orchestrator is at {url}; Ctrl-C or {} stops the testnet",
        dir.command("down")
    ));
    announce_dashboard(&dir, &url)?;
    let served = tokio::select! {
        failure = serve(&mut director, &mut requests) => Err(failure),
        () = show(&dir, snapshots), if !up.detach => Ok(()),
        () = tokio::time::sleep(duration.unwrap_or_default()), if duration.is_some() => Ok(()),
        () = signals.next() => Ok(()),
        _ = downs.recv() => Ok(()),
    };
    drop(requests);
    console::keep_live();
    console::progress("healing the testnet and letting it settle; Ctrl-C again skips this");
    let settled = match served {
        Ok(()) => signals.unless_stopped(director.settle()).await,
        failed => failed,
    };
    director.end(settled).await?;
    for effect in director.effects.report() {
        console::progress(format!("fault {}: {}", effect.id, effect.proof));
    }
    if up.detach {
        return Ok(crate::failure::Verdict::Pass);
    }
    tokio::select! {
        outcome = audit::in_background(&dir, context) => outcome,
        () = signals.next() => {
            let again = dir.command("audit");
            Err(Failure::no_verdict(format!("the audit was interrupted; {again} runs it again")))
        }
    }
}

/// The link carries the token only to a terminal, so that no log of ours or of a CI job holds it.
pub(super) fn announce_dashboard(dir: &RunDir, url: &str) -> Result<(), Failure> {
    console::progress(if std::io::stderr().is_terminal() {
        format!("dashboard: {url}/#token={}", dir.token()?)
    } else {
        let token = dir.join(amp_nodes::home::TOKEN);
        format!("dashboard: {url}/ (its controls need the token in {})", token.display())
    });
    Ok(())
}

/// Watches the cluster, and performs the steps that come over HTTP. It returns only if it cannot.
async fn serve(director: &mut Director, requests: &mut mpsc::Receiver<Request>) -> Failure {
    loop {
        let request = tokio::time::timeout(director.pace() * 10, requests.recv()).await;
        if let Err(failure) = director.look().await {
            return failure;
        }
        // A death has been shown and journalled, and the user may yet restart the node.
        let _ = director.take_death();
        if let Ok(Some((step, reply))) = request {
            let id = director.next_id(&step);
            let outcome = director.perform(&step).await;
            console::progress(format!(
                "{step}: {}",
                outcome.clone().unwrap_or_else(|failure| failure.to_string())
            ));
            // The caller may have gone.
            let _ =
                reply.send(outcome.map(|result| Done { id, result, height: director.height() }));
        }
    }
}

/// A table that redraws itself on a terminal. Elsewhere, the table once, and then a line a second.
async fn show(dir: &RunDir, snapshots: watch::Receiver<Snapshot>) {
    for frame in 0_u64.. {
        if let Ok(cluster) = dir.cluster() {
            let overview = Overview { cluster, snapshot: snapshots.borrow().clone() };
            match console::terminal_rows() {
                Some(rows) => console::live(&format!(
                    "{}\n{}",
                    overview.table(rows.saturating_sub(4)),
                    overview.summary()
                )),
                None if frame == 0 => console::progress(overview.table(usize::MAX)),
                None if frame % 4 == 0 => console::progress(overview.summary()),
                None => {}
            }
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
