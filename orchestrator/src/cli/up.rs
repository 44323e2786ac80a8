//! `up`: runs a testnet until it is told to stop, and then audits it.

use std::{fs, io::ErrorKind, time::Duration};

use amp::types::NodeName;
use amp_nodes::{home::FileError, text::escape_line};
use clap::Args;
use serde_json::json;
use tokio::sync::{mpsc, watch};

use super::{
    CommandResult, Context, audit, dashboard_link, detach,
    engine_flags::{PlacementFlags, engine_parser},
    inherited,
    init::TestnetFlags,
    service_info,
    signals::Signals,
};
use crate::{
    console,
    engines::{LIVE_ENGINES, client::Client, live::Deployment, process, running_clock},
    failure::Failure,
    rundir::{self, RunDir, journal},
    scripts::{
        controller::{Controller, Snapshot},
        engine::EngineKind,
        model::{ClusterModel, NodeState},
        stall::Stall,
    },
    spec::{input::Document, load::Load},
    web::{self, Done, StepRequest, overview::Overview},
};

#[derive(Args)]
pub struct Up {
    #[command(flatten)]
    testnet: TestnetFlags,
    /// Generated transactions a second; 0 for none
    #[arg(long, value_name = "TX_PER_S", default_value_t = Load::LIGHT.rate)]
    load: u64,
    /// Stop after this long, counted from the first block
    #[arg(long)]
    duration: Option<String>,
    /// Return once every validator has finalized a block, and leave the testnet running
    #[arg(long)]
    detach: bool,
    /// What runs the nodes
    #[arg(long, default_value = process::KIND.name)]
    #[arg(value_parser = engine_parser(LIVE_ENGINES.iter().map(|(kind, _)| kind)))]
    engine: &'static EngineKind,
    #[command(flatten)]
    placement: PlacementFlags,
}

pub(super) async fn run(up: &Up, context: &Context) -> CommandResult {
    match (up.detach, detach::is_detached()) {
        (true, false) => detach::launch(&up.testnet.dir.get(), context).await,
        (true, true) => {
            nix::unistd::setsid().map_err(Failure::no_verdict)?;
            orchestrate(up, context).await.inspect_err(|failure| {
                detach::answer(Err(failure));
            })
        }
        (false, _) => orchestrate(up, context).await,
    }
}

/// A resumed chain remembers its validator sets, who has been Byzantine, and each node's release. Its
/// twins and guests stay down until asked for.
fn model(deployment: &Deployment, load: Load) -> Result<ClusterModel, Failure> {
    let mut model = ClusterModel::new(deployment.testnet.clone(), load);
    journal::read(&deployment.dir.join(rundir::JOURNAL), |entry| model.recall(&entry.event))?;
    model.is_resumed = deployment.dir.has_logs();
    let state = |name: NodeName| match (name.twin, name.is_validator()) {
        (true, _) => NodeState::Down,
        (false, true) => NodeState::Running,
        (false, false) => NodeState::Left,
    };
    for node in &deployment.cluster.nodes {
        model.nodes.entry(node.name).or_insert(state(node.name));
        if deployment.testnet.release.is_none() {
            model.releases.insert(node.name, node.release.clone());
        }
    }
    Ok(model)
}

/// A new file, because an earlier orchestrator that has lost the directory may have the old open.
fn create_log(dir: &RunDir) -> Result<fs::File, FileError> {
    let path = dir.join(rundir::ORCHESTRATOR_LOG);
    let _ = fs::remove_file(&path);
    fs::File::create(&path).map_err(|cause| FileError::new(&path, cause))
}

fn announce(dir: &RunDir, url: &str, context: &Context) -> Result<(), Failure> {
    let down = dir.command("down");
    console::progress(format!("the orchestrator is at {url}; Ctrl-C or {down} stops the testnet"));
    dashboard_link::announce(dir, url)?;
    service_info::announce(dir, &context.apps)
}

async fn orchestrate(up: &Up, context: &Context) -> CommandResult {
    let flags = Document::from_json(json!({"rate": up.load, "duration": up.duration}));
    let (load, duration) =
        (Load::LIGHT.read(&flags.root())?, flags.root().optional::<Duration>("duration")?);
    let placement = up.placement.prepare(up.engine, []).await?;
    let mut signals = Signals::listen()?;
    let deployment = up.testnet.prepare(context, |testnet| {
        testnet.release.iter().try_for_each(|release| placement.require(release))
    })?;
    let (dir, url, model) = (
        deployment.dir.clone(),
        deployment.cluster.orchestrator.http.clone(),
        model(&deployment, load.clone())?,
    );
    for name in model.in_state(NodeState::Running) {
        placement.require(&model.release_of(name)).map_err(|it| {
            it.and(&format!("{name} last ran it, and --set release=this starts all on this binary"))
        })?;
    }
    let claim = deployment.claim.clone();
    if up.detach {
        console::redirect_to_file(claim.write(create_log)?);
    }
    let verb = if model.is_resumed { "resuming" } else { "starting" };
    console::progress(format!(
        "{verb} {} validators (f = {}) and {} proposers in {}{}",
        deployment.cluster.n,
        deployment.cluster.f,
        deployment.testnet.proposers,
        dir.0.display(),
        deployment.testnet.geography.summary()
    ));
    if let Some(warning) = deployment.testnet.geography.warning(deployment.testnet.nodes()) {
        console::progress(format!("warning: {warning}"));
    }

    let (publisher, snapshots) = watch::channel(Snapshot::default());
    let ((steps, mut requests), (down, mut downs)) =
        (mpsc::channel(web::QUEUED_STEPS), mpsc::channel(1));
    let state = web::ServerState {
        dir: dir.clone(),
        apps: context.apps.clone(),
        load,
        regions: deployment.testnet.geography.regions.clone(),
        token: deployment.token.clone(),
        snapshots: snapshots.clone(),
        steps,
        down,
        client: Client::new(deployment.token.clone())?,
        chain: Default::default(),
        transaction_search: Default::default(),
    };
    actix_web::rt::spawn(web::serve(&url, state)?);
    let live = LIVE_ENGINES.iter().find(|(kind, _)| kind == up.engine);
    let (_, open) = live.ok_or_else(|| Failure::input("`up` needs real nodes"))?;
    let engine = Box::new(open(deployment, &context.apps, &placement)?);
    let mut controller = Controller::new(engine, model, |text| console::progress(text));
    controller.snapshots = Some(publisher);

    let ready = tokio::select! {
        ready = signals.unless_stopped(controller.begin()) => ready,
        _ = downs.recv() => Err(Failure::no_verdict("the testnet was stopped as it started")),
    };
    let ready = ready.and_then(|()| match up.detach && !detach::answer(Ok(())) {
        true => Err(Failure::no_verdict(ErrorKind::BrokenPipe)),
        false => Ok(()),
    });
    if let Err(failure) = ready.and_then(|()| announce(&dir, &url, context)) {
        controller.end(Err(failure.clone())).await?;
        return Err(failure);
    }
    let served = tokio::select! {
        served = serve(&mut controller, &mut requests) => served,
        () = show(&dir, snapshots), if !up.detach => Ok(()),
        failure = claim.lost() => Err(failure),
        () = running_clock::sleep(duration.unwrap_or_default()), if duration.is_some() => Ok(()),
        () = inherited::until_output_is_unread(), if duration.is_none() && !up.detach => Ok(()),
        () = signals.next() => Ok(()),
        _ = downs.recv() => Ok(()),
    };
    drop(requests);
    console::keep_live();
    let settled = match served {
        Ok(()) => {
            console::progress("healing the testnet and letting it settle; Ctrl-C again skips this");
            signals.unless_stopped(controller.settle()).await
        }
        failed => failed,
    };
    controller.end(settled).await?;
    for effect in controller.effects.report() {
        console::progress(format!("fault {}: {}", escape_line(effect.id), effect.proof));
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

/// Watches the cluster, and performs the steps that come over HTTP. It returns only if it cannot,
/// or if the disk is about to fill.
async fn serve(
    controller: &mut Controller,
    requests: &mut mpsc::Receiver<StepRequest>,
) -> Result<(), Failure> {
    while !controller.is_out_of_room() {
        let request = tokio::time::timeout(controller.poll_interval() * 10, requests.recv()).await;
        controller.poll().await?;
        // A death has been shown and journalled, and the user may yet restart the node.
        let _ = controller.fail_if_any_died();
        if let Ok(Some((step, reply))) = request {
            let id = controller.next_id(&step);
            let outcome = controller.perform(&step).await;
            console::progress(format!(
                "{step}: {}",
                outcome.clone().unwrap_or_else(|failure| failure.to_string())
            ));
            // The caller may have gone.
            let _ =
                reply.send(outcome.map(|result| Done { id, result, height: controller.height() }));
        }
    }
    Ok(())
}

/// A table that redraws itself on a terminal. Elsewhere, the table once, and then a line a second.
async fn show(dir: &RunDir, snapshots: watch::Receiver<Snapshot>) {
    for frame in 0_u64.. {
        if let Ok(cluster) = dir.cluster() {
            let overview = Overview { cluster, snapshot: snapshots.borrow().clone() };
            match console::terminal_rows().zip(console::terminal_columns()) {
                Some((rows, columns)) => {
                    console::live(&overview.text(rows.saturating_sub(2), columns))
                }
                None if frame == 0 => {
                    console::progress_lines(overview.text(usize::MAX, usize::MAX))
                }
                None if frame % 4 == 0 => console::progress(
                    overview.stalled().map_or_else(|| overview.summary(), Stall::to_string),
                ),
                None => {}
            }
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
