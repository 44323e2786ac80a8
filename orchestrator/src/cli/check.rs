//! `check`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::{CommandResult, Context};
use crate::{
    failure::{Failure, Verdict},
    scripts::script::{self, Script},
    spec::{bundle::BundleKind, input::Problem, testnet::Testnet},
};

#[derive(Args)]
pub struct Check {
    /// Testnets and scripts
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// What the file comes to, as JSON and as text.
fn examine(path: &Path, context: &Context) -> Result<(Value, String), Problem> {
    let document = BundleKind::load_either(path)?;
    let size = |it: &Testnet| {
        format!(
            "n = {}, f = {}, {} proposers{}",
            it.n(),
            it.f,
            it.proposers,
            it.geography.summary()
        )
    };
    if !script::is_script(&document) {
        let testnet = Testnet::read(&document.root(), None, &context.apps)?;
        let warning = testnet.geography.warning(testnet.nodes());
        let note = warning.map(|it| format!("\n  warning: {it}")).unwrap_or_default();
        return Ok((
            json!({"file": path.to_string_lossy(), "kind": "testnet", "testnet": testnet}),
            format!("a testnet with {}{note}", size(&testnet)),
        ));
    }
    let Script { testnet, steps, warnings, .. } =
        Script::read(&document, path, None, &context.apps)?;
    let notes: String = warnings.iter().map(|warning| format!("\n  warning: {warning}")).collect();
    let plural = if steps.len() == 1 { "" } else { "s" };
    let text = format!("a script of {} step{plural}, with {}{notes}", steps.len(), size(&testnet));
    let steps: Vec<&Value> = steps.iter().map(|step| &step.json).collect();
    Ok((
        json!({"file": path.to_string_lossy(), "kind": "script", "testnet": testnet, "steps": steps, "warnings": warnings}),
        text,
    ))
}

pub(super) fn run(check: &Check, context: &Context) -> CommandResult {
    let (mut files, mut lines, mut problems) =
        (Vec::<Value>::new(), Vec::<String>::new(), Vec::<String>::new());
    for path in &check.files {
        match examine(path, context) {
            Ok((file, text)) => {
                files.push(file);
                lines.push(format!("ok {}: {text}", amp_nodes::text::escape_line(path.display())));
            }
            Err(problem) => problems.push(problem.to_string()),
        }
    }
    if !problems.is_empty() {
        return Err(Failure::Input(problems.join("\nerror: ")));
    }
    context.report(&json!({"verdict": Verdict::Pass, "files": files}), lines.join("\n"));
    Ok(Verdict::Pass)
}
