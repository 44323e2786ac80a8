//! What people look at: the orchestrator's HTTP server with its pages, and a run's HTML report.

mod api;
mod history;
mod html;
pub mod overview;
mod pages;
pub mod report;
mod state;

use actix_web::{App, HttpServer, dev::Server, middleware, web};
use amp_nodes::{
    http::{guard, no_such_route},
    limits,
};
pub use state::{Done, QUEUED_STEPS, ServerState, StepRequest};

use crate::{failure::Failure, rundir};

pub fn serve(url: &str, state: ServerState) -> Result<Server, Failure> {
    let address = rundir::address(url)?;
    let fail =
        |cause: std::io::Error| Failure::no_verdict(format!("cannot listen on {address}: {cause}"));
    let listener = amp_nodes::net::listen(address).map_err(fail)?;
    let state = web::Data::new(state);
    let app = move || {
        App::new()
            .app_data(state.clone())
            .wrap(middleware::from_fn(guard::same_site))
            .configure(|config| pages::PAGES.iter().for_each(|routes| routes(config)))
            .configure(api::routes)
            .default_service(web::to(no_such_route))
    };
    let server = HttpServer::new(app).workers(1).max_connections(limits::HTTP_CONNECTIONS);
    Ok(server.disable_signals().listen(listener).map_err(fail)?.run())
}
