//! `list` and `show`: the testnets and scripts that are built in.

use std::path::Path;

use clap::Args;
use serde_json::{Value, json};

use super::{CommandResult, Context};
use crate::{
    console,
    failure::Verdict,
    spec::{
        bundle::BundleKind,
        input::{Problem, quote},
    },
};

#[derive(Args)]
pub struct Show {
    /// A name from `amp-testnet list`
    name: String,
    /// Print the testnet, where a script has the same name
    #[arg(long)]
    testnet: bool,
}

pub(super) fn list(context: &Context) -> CommandResult {
    let (mut all, mut tables) = (json!({}), Vec::<String>::new());
    for (kind, key) in [(BundleKind::Testnet, "testnets"), (BundleKind::Script, "scripts")] {
        let mut rows: Vec<Vec<String>> = vec![vec![kind.to_string().to_uppercase()]];
        let mut entries: Vec<Value> = Vec::new();
        for name in kind.names() {
            let document = kind.document(name).transpose()?.unwrap_or_default();
            let description = document.root().or("description", String::new())?;
            let description = console::list(description.split_whitespace());
            let summary = description.split_inclusive(". ").next().unwrap_or_default();
            rows.push(vec![name.into(), summary.into()]);
            entries.push(json!({"name": name, "description": description}));
        }
        all[key] = entries.into();
        tables.push(console::table(&rows));
    }
    context.report(&all, tables.join("\n\n"));
    Ok(Verdict::Pass)
}

pub(super) fn show(Show { name, testnet }: &Show, context: &Context) -> CommandResult {
    let kind = if *testnet { BundleKind::Testnet } else { BundleKind::of(Path::new(name)) };
    let text = kind.text(name).ok_or_else(|| {
        if BundleKind::Script.text(name).is_some() {
            return Problem::new(format!("{name} is a script, not a testnet"))
                .hint("leave out --testnet");
        }
        let scripts = if *testnet { Vec::new() } else { BundleKind::Script.names() };
        Problem::new(format!("nothing bundled is named {}", quote(name)))
            .nearest(name, &[BundleKind::Testnet.names(), scripts].concat())
    })?;
    context.report(&json!({"name": name, "kind": kind.to_string(), "text": text}), text.trim_end());
    Ok(Verdict::Pass)
}
