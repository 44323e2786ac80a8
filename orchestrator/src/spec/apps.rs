//! The applications that this binary offers.

use std::sync::Arc;

use amp::{
    app::{self, Application, Json},
    types::Genesis,
};

use crate::failure::Failure;

/// The applications that a testnet may name.
pub type Apps = Vec<Arc<dyn Application>>;

/// The applications of the `amp-testnet` binary itself.
pub fn bundled_apps() -> Apps {
    with_own_apps(Vec::new())
}

/// The bundled applications, and a user's. The first release left the name `evm` free, so an
/// application that has it takes the place of ours.
pub fn with_own_apps(own: Apps) -> Apps {
    let mut optional: Apps = vec![
        #[cfg(feature = "evm")]
        amp_evm::application(),
    ];
    optional.retain(|ours| own.iter().all(|theirs| theirs.name() != ours.name()));
    [app::bundled(), optional, own].concat()
}

/// The application `name`, under a chain's `app_config`.
pub fn app_named(
    apps: &Apps,
    name: &str,
    config: Option<&Json>,
) -> Result<Arc<dyn Application>, Failure> {
    let mut named = apps.iter().filter(|app| app.name() == name);
    let cause = match (named.next(), named.next()) {
        (Some(app), None) => match app::configured(app, config) {
            Ok(app) => return Ok(app),
            Err(cause) => format!("`app_config`: {cause}"),
        },
        (Some(_), Some(_)) => format!("this binary has two apps named {name:?}; rename yours"),
        (None, _) => format!("this binary has no app {name:?}"),
    };
    Err(Failure::input(cause))
}

/// The application that a chain runs.
pub fn app_of(apps: &Apps, genesis: &Genesis) -> Result<Arc<dyn Application>, Failure> {
    app_named(apps, &genesis.app, genesis.app_config.as_ref())
}

#[test]
fn a_name_that_two_applications_share_is_refused() {
    let mut apps = amp::app::bundled();
    apps.push(app_named(&apps, "bytes", None).unwrap());
    let refusal = app_named(&apps, "bytes", None).err().unwrap();
    assert_eq!(refusal.to_string(), r#"this binary has two apps named "bytes"; rename yours"#);
    assert_eq!(app_named(&apps, "ledger", None).unwrap().name(), "ledger");
}
