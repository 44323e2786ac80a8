//! The built binary, driven as a user would drive it: real processes, sockets and files.

#![allow(clippy::unwrap_used)]

mod assertions;
mod bad_input;
mod bench;
mod cluster;
mod dependencies;
mod doctored;
mod doctored_acceptance;
mod doctored_epochs;
mod doctored_pruned;
mod doctored_rules;
mod doctored_sealed;
mod doctoring;
mod epochs;
#[cfg(feature = "evm")]
mod evm;
mod exposure;
mod files;
mod held_ports;
mod hostile;
mod http_requests;
mod inheritance;
mod long_runs;
mod lost_directory;
mod names;
mod networks;
mod odd_text;
mod pages;
mod processes;
mod recovery;
mod releases;
mod round_trips;
mod scripts;
mod sealed;
mod search;
mod silence;
mod simulation;
mod slow_clients;
mod soak;
mod stalls;
mod stored;
mod support;
mod terminal;
mod transactions;
mod tutorial;
mod verdicts;
