//! Fault scripts: reading them, taking a cluster through their steps on any engine, and coming to
//! a verdict.

pub mod controller;
pub mod engine;
pub mod junit;
pub mod liveness;
pub mod measure;
pub mod model;
pub mod outcome;
pub mod runner;
pub mod script;
pub mod sets;
pub mod stall;
pub mod steps;
pub mod writer;
