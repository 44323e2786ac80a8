//! The pages that the orchestrator serves. They only read: the dashboard's controls go through
//! `POST /steps`, with the token. What is under `/view` is no API, so OpenAPI leaves it out.
//!
//! To add one, write a file with a `routes` function, and list that in [`PAGES`].

pub mod dashboard;
mod height;
mod queries;
mod response;
pub mod script;
mod transaction;

use actix_web::web::ServiceConfig;

pub const PAGES: &[fn(&mut ServiceConfig)] =
    &[dashboard::routes, height::routes, script::routes, transaction::routes];
