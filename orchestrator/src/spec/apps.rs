//! The applications that this binary offers.

use std::sync::Arc;

use amp::app::Application;

use crate::failure::Failure;

/// The applications that a testnet may name.
pub type Apps = Vec<Arc<dyn Application>>;

pub fn app_named(apps: &Apps, name: &str) -> Result<Arc<dyn Application>, Failure> {
    let mut named = apps.iter().filter(|app| app.name() == name);
    let cause = match (named.next(), named.next()) {
        (Some(app), None) => return Ok(app.clone()),
        (Some(_), Some(_)) => format!("this binary has two apps named {name:?}; rename yours"),
        (None, _) => format!("this binary has no app {name:?}"),
    };
    Err(Failure::input(cause))
}

#[test]
fn a_name_that_two_applications_share_is_refused() {
    let mut apps = amp::app::bundled();
    apps.push(app_named(&apps, "bytes").unwrap());
    let refusal = app_named(&apps, "bytes").err().unwrap();
    assert_eq!(refusal.to_string(), r#"this binary has two apps named "bytes"; rename yours"#);
    assert_eq!(app_named(&apps, "ledger").unwrap().name(), "ledger");
}
