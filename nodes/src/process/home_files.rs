//! The files that a node starts from. Whoever is about to restart it can check them first.

use std::sync::Arc;

use amp::{
    app::{self, Application},
    crypto::SecretKey,
    types::{Genesis, ProposerId},
};

use crate::{
    faults::Faults,
    home::{self, Config, FileError, Home},
};

pub struct HomeFiles {
    pub config: Config,
    pub genesis: Genesis,
    pub key: SecretKey,
    pub app: Arc<dyn Application>,
    pub faults: Faults,
    pub token: String,
}

impl HomeFiles {
    /// Reads the files, and checks them against each other. It changes nothing.
    pub fn read(home: &Home, apps: &[Arc<dyn Application>]) -> Result<Self, FileError> {
        let (config, genesis, key) = (home.config()?, home.genesis()?, home.key()?);
        let in_home = |file: &str, cause: String| FileError::new(&home.0.join(file), cause);
        // Whether a guest may take part is for the validators to say.
        let is_guest =
            !config.name.is_validator() && !genesis.is_listed(ProposerId(config.name.index));
        if !is_guest && !genesis.admits(config.name, &key.public(), config.enrolment) {
            let cause = format!("the genesis does not admit this key as {}", config.name);
            return Err(in_home(home::KEY, cause));
        }
        let app = apps.iter().find(|app| app.name() == genesis.app);
        let app = app.ok_or_else(|| {
            in_home(home::GENESIS, format!("this binary has no app {:?}", genesis.app))
        })?;
        let app = app::configured(app, genesis.app_config.as_ref())
            .map_err(|cause| in_home(home::GENESIS, format!("app_config: {cause}")))?;
        let faults = home.faults()?;
        faults.check(config.name, &genesis).map_err(|cause| in_home(home::FAULTS, cause))?;
        Ok(Self { config, genesis, key, app, faults, token: home.token()? })
    }
}
