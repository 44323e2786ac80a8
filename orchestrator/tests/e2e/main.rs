//! The built binary, driven as a user would drive it: real processes, sockets and files.

#![allow(clippy::unwrap_used)]

mod bad_input;
mod bench;
mod cluster;
mod doctored;
mod doctored_acceptance;
mod doctored_rules;
mod doctoring;
mod files;
mod hostile;
mod pages;
mod recovery;
mod scripts;
mod simulation;
mod soak;
mod stored;
mod support;
mod tutorial;
mod verdicts;
