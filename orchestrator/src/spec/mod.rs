//! What users describe: a testnet, its topology, its load and its application, and the reader of
//! the files and flags that they write.

mod apps;
pub mod bundle;
mod exposure;
pub mod geography;
pub mod input;
pub mod keys;
pub mod load;
pub mod mix;
pub mod nonces;
pub mod placement;
pub mod pods;
pub mod powers;
pub mod release;
pub mod retention;
pub mod testnet;
pub mod topology;
pub mod tuning;

pub use apps::{Apps, app_of, bundled_apps, with_own_apps};
