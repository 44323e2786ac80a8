//! The table of each node's release.

use maud::{Markup, html};

use super::head;
use crate::rundir::Cluster;

/// It is empty unless some node runs another release, or `has_upgrades`.
pub fn render(cluster: &Cluster, has_upgrades: bool) -> Markup {
    html! { @if has_upgrades || cluster.has_other_releases() { section {
        h2 { "Releases" span.note { "what each node ran last; “this” is the orchestrator's own" } }
        table #releases {
            (head(&["Node", "Release"]))
            @for node in &cluster.nodes { tr { td { (node.name) } td { code { (node.release) } } } }
        }
    } } }
}
