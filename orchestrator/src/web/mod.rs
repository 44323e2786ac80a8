//! What people look at: the orchestrator's HTTP server with its pages, and a run's HTML report.

mod api;
mod history;
mod html;
pub mod overview;
mod pages;
pub mod report;
mod schemas;
mod state;

use actix_web::web;
use amp_nodes::{
    http::{guard::Policy, server},
    net::port,
};
pub use state::{Done, QUEUED_STEPS, ServerState, StepRequest};

use crate::{failure::Failure, rundir};

/// Serves until the returned future is dropped.
pub fn serve(url: &str, state: ServerState) -> Result<impl Future<Output = ()> + use<>, Failure> {
    let (address, exposure) = (rundir::address(url)?, state.dir.testnet()?.exposure);
    let fail =
        |cause: std::io::Error| Failure::no_verdict(format!("cannot listen on {address}: {cause}"));
    let listeners =
        exposure.addresses(address).into_iter().map(|it| port::listen(it, &state.token));
    let listeners = listeners.collect::<Result<_, _>>().map_err(fail)?;
    let policy = Policy { host: address.ip(), exposure, token: state.token.clone() };
    let routes = |config: &mut web::ServiceConfig| {
        config.app_data(web::Data::new(state)).configure(api::routes);
        pages::PAGES.iter().for_each(|routes| routes(config));
    };
    server::start(listeners, policy, routes).map_err(fail)
}
