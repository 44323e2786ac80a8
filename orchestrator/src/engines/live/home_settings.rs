//! All of a home that a node starts from, apart from its logs.

use amp::{
    crypto::{Hash, SecretKey},
    types::Genesis,
};
use amp_nodes::{
    faults::Faults,
    home::{Config, FileError, Home},
};
use serde::{Deserialize, Serialize};

/// It holds secrets, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct HomeSettings {
    pub config: Config,
    pub genesis: Genesis,
    faults: Faults,
    key_seed: Hash,
    token: String,
}

impl HomeSettings {
    /// Those of `home`, with other faults.
    pub fn read(home: &Home, faults: &Faults) -> Result<Self, FileError> {
        Ok(Self {
            config: home.config()?,
            genesis: home.genesis()?,
            faults: faults.clone(),
            key_seed: Hash::from_bytes(home.key()?.seed()),
            token: home.token()?,
        })
    }

    pub fn write(&self, home: &Home) -> Result<(), FileError> {
        let key = SecretKey::from_seed(*self.key_seed.as_bytes());
        home.write(&self.config, &self.genesis, &key, &self.token)?;
        home.write_faults(&self.faults)
    }
}
