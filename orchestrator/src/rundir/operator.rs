//! The key that signs changes of the validator set. It is in the run directory, and in no home.

use amp::crypto::SecretKey;
use amp_nodes::home::{self, FileError};

use super::RunDir;

pub const FILE: &str = "operator.json";

impl RunDir {
    pub fn write_operator_key(&self, key: &SecretKey) -> Result<(), FileError> {
        home::write_key(&self.join(FILE), key)
    }

    /// Fails unless it is the key that the genesis names.
    pub fn operator_key(&self) -> Result<SecretKey, FileError> {
        let key = home::read_key(&self.join(FILE)).map_err(|it| {
            let cause = format!("{}; only this key can change the validator set", it.cause);
            FileError::new(&self.join(FILE), cause)
        })?;
        if self.genesis()?.operator != Some(key.public()) {
            return Err(FileError::new(
                &self.join(FILE),
                "this is not the key of the chain's operator",
            ));
        }
        Ok(key)
    }
}
