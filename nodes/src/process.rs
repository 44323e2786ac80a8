//! One node as an OS process: from its home directory to its exit.

mod home_claim;
mod home_files;
pub mod signals;

use std::{
    net::{SocketAddr, TcpListener},
    os::fd::AsFd,
    path::PathBuf,
    sync::Arc,
};

use actix::prelude::*;
use amp::{app::Application, types::Role, verifier::Verifier};
pub use home_files::HomeFiles;
use nix::sys::signal::{Signal, raise};
use rand::SeedableRng;
use tokio::{io::AsyncReadExt, sync::mpsc};

use self::{home_claim::HomeClaim, signals::Listener};
pub use crate::actors::Clock;
use crate::{
    actors::{
        DrivenRole, Driver, Network, ShutdownReason, cpu_time, driver::SetFaults,
        service::ServiceQueue, validator::Workers,
    },
    faults::{Crash, Faults},
    home::{Config, FileError, Home},
    http::{self, ProposerApi, RoleApi, ValidatorApi},
    identity::Identity,
    net,
    node::{Node, ProposerNode, Setup, ValidatorNode},
    service::OpenService,
    store::{Disk, StoreError},
};

/// How a node's last message ends when its disk has failed.
pub const STOPPED_SIGNING: &str = "the node has stopped, and signs nothing more";

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// Nothing was started.
    #[error(transparent)]
    Home(#[from] FileError),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: std::io::Error },
    #[error("{0}; {STOPPED_SIGNING}")]
    Store(#[from] StoreError),
    #[error("{} was removed, moved or replaced, so the node has stopped", .0.display())]
    HomeLost(PathBuf),
    #[error("{0}; this is a bug in the node")]
    Broken(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// Runs the node until it is told to stop. A node that is given the pid of its `parent` also ends
/// when that does.
pub fn run(
    home: &Home,
    apps: &[Arc<dyn Application>],
    parent: Option<u32>,
) -> Result<(), NodeError> {
    let has_parent = parent.is_some();
    // This reaches a node that is paused. The pipe on standard input is the portable way.
    #[cfg(target_os = "linux")]
    if has_parent {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).map_err(std::io::Error::from)?;
    }
    // The parent may have gone already. An orphan must not take the home from the next start.
    if parent.is_some_and(|pid| pid != std::os::unix::process::parent_id()) {
        return Ok(());
    }
    let HomeFiles { config, genesis, key, app, faults, token } = HomeFiles::read(home, apps)?;
    let claim = HomeClaim::take(home)?;

    let listen = |address| {
        net::port::listen(address, &token).map_err(|cause| NodeError::Listen { address, cause })
    };
    let p2p = listen(config.exposure.main_address(config.p2p))?;
    let web = config.exposure.addresses(config.http).into_iter().map(listen);
    let web = web.collect::<Result<_, _>>()?;
    let (clock, disk) = (Clock::start(), claim.disk.with_format(genesis.format));
    let verifier = Verifier::new(Arc::new(genesis));
    let identity = Identity { name: config.name, key, enrolment: config.enrolment, verifier, app };
    let service = match identity.name.role {
        Role::Validator => OpenService::open(&identity, &disk, config.proposers.len())?,
        Role::Proposer => None,
    };
    let setup = Setup {
        service,
        disk: disk.clone(),
        tuning: Arc::new(config.tuning.clone()),
        seed: config.seed,
        cpu_time,
        index_transactions: config.index_transactions,
    };
    let process = Process {
        identity: identity.clone(),
        claim,
        config,
        faults,
        token,
        disk,
        clock,
        p2p,
        web,
        has_parent,
    };
    match identity.name.role {
        Role::Validator => {
            let (node, executor) = ValidatorNode::open(identity.clone(), &setup, clock.now())?;
            let (store, proposers) = (node.store().clone(), process.config.proposers.clone());
            process.serve(node, |driver, shutdown| {
                let start =
                    |open| ServiceQueue::start(open, proposers, store.clone(), shutdown.clone());
                let service = setup.service.map(start).transpose()?;
                let workers =
                    Workers::start(identity, executor, clock, driver.clone().recipient(), shutdown);
                let (finalizer, finalized) = (workers.finalizer.clone(), workers.finalized.clone());
                Ok((workers, ValidatorApi { store, driver, finalizer, finalized, service }))
            })
        }
        Role::Proposer => {
            let node = ProposerNode::open(identity, &setup, clock.now())?;
            process.serve(node, |driver, _| Ok(((), ProposerApi { driver })))
        }
    }
}

/// What a node of either role runs with, once its home is read and its ports are bound.
struct Process {
    identity: Identity,
    claim: HomeClaim,
    config: Config,
    faults: Faults,
    token: String,
    disk: Disk,
    clock: Clock,
    p2p: TcpListener,
    web: Vec<TcpListener>,
    has_parent: bool,
}

impl Process {
    /// Runs the actors and the routes until there is a reason to end. `start_role` starts those
    /// that only this role has.
    fn serve<R: DrivenRole, A: RoleApi>(
        self,
        node: Node<R>,
        start_role: impl FnOnce(
            Addr<Driver<R>>,
            mpsc::Sender<ShutdownReason>,
        ) -> std::io::Result<(R::Workers, A)>,
    ) -> Result<(), NodeError> {
        let Self { identity, claim, config, faults, token, disk, clock, p2p, web, has_parent } =
            self;
        tracing::info!(name = %config.name, height = node.decided(), http = %config.http, p2p = %config.p2p, "started");

        System::new().block_on(async {
            let (shutdown, mut reasons) = mpsc::channel::<ShutdownReason>(1);
            // The orchestrator stops a node with this signal, whatever it has itself inherited.
            let listen = if has_parent { Listener::always } else { Listener::unless_ignored };
            let (mut terminate, mut interrupt) =
                (listen(Signal::SIGTERM)?, Listener::unless_ignored(Signal::SIGINT)?);
            let (driver_context, network_context) =
                (Context::<Driver<R>>::new(), Context::<Network>::new());
            let (driver, network) = (driver_context.address(), network_context.address());
            // First in the mailbox, so that no message gets past a fault that outlived a restart.
            driver.do_send(SetFaults(faults));
            let (workers, role_api) = start_role(driver.clone(), shutdown.clone())?;
            let api = http::Api {
                identity: identity.clone(),
                home: claim.home(),
                disk: disk.clone(),
                token,
                status: driver.clone().recipient(),
                set_faults: driver.clone().recipient(),
                crash: driver.clone().recipient(),
                audited: driver.clone().recipient(),
                network: network.clone(),
                shutdown: shutdown.clone(),
            };
            driver_context.run(Driver::new(node, workers, clock, network, shutdown));
            let p2p = tokio::net::TcpListener::from_std(p2p)?;
            Network::launch(network_context, &identity, p2p, &config, driver.recipient(), clock);
            actix::spawn(http::serve(web, &config, api, role_api)?);

            let reason = tokio::select! {
                reason = reasons.recv() => reason.unwrap_or(ShutdownReason::Stopped),
                () = terminate.next() => ShutdownReason::Stopped,
                () = interrupt.next() => ShutdownReason::Stopped,
                path = claim.lost() => return Err(NodeError::HomeLost(path)),
                _ = parent_gone(), if has_parent => ShutdownReason::Stopped,
            };
            match reason {
                // All that must outlive the process was synced before it was acted on.
                ShutdownReason::Stopped => tracing::info!("stopped"),
                ShutdownReason::Failed(error) => return Err(error.into()),
                ShutdownReason::Broken(cause) => return Err(NodeError::Broken(cause)),
                ShutdownReason::Crashed(crash) => {
                    die(crash, &disk, config.seed ^ clock.now().as_nanos() as u64)?
                }
            }
            Ok(())
        })
    }
}

/// Ends when the parent's end of standard input closes.
async fn parent_gone() -> std::io::Result<usize> {
    let input = std::io::stdin().as_fd().try_clone_to_owned()?;
    tokio::net::unix::pipe::Receiver::from_owned_fd(input)?.read(&mut [0]).await
}

fn die(crash: Crash, disk: &Disk, seed: u64) -> std::io::Result<()> {
    if crash.power_loss {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let loss = disk.lose_power(&mut rng)?;
        tracing::warn!(
            lost_bytes = loss.cut_bytes,
            zeroed_bytes = loss.zeroed_bytes,
            "losing power, as ordered"
        );
    } else {
        tracing::warn!(after = crash.after.map(|point| point.to_string()), "crashing, as ordered");
    }
    Ok(raise(Signal::SIGKILL)?)
}
