//! The cluster as a ring: who runs, who is Byzantine, and which links carry messages.

use std::{collections::BTreeMap, f64::consts::TAU};

use amp::types::NodeName;
use amp_nodes::{faults::LinkRule, node::Status};
use maud::{Markup, html};

use super::px;
use crate::scripts::model::{ClusterModel, NodeState};

const RING: f64 = 172.0;
const WIDTH: f64 = 500.0;
/// In pixels. A graph whose text would be smaller scrolls within its panel.
const LEAST_TEXT: f64 = 10.2;
/// In pixels. A graph that needs more takes a whole row of the page.
const COLUMN: f64 = 420.0;

/// In the order of drawing, so that damage lies on top.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
enum Link {
    Open,
    Impaired,
    OneWay,
    Cut,
}

fn link(model: &ClusterModel, a: NodeName, b: NodeName) -> Link {
    let is_cut = |from, to| model.links.iter().any(|fault| fault.severs(from, to));
    let mut lesser = model
        .links
        .iter()
        .filter(|it| !matches!(it.rule, LinkRule::Cut | LinkRule::Partition { .. }));
    match (is_cut(a, b), is_cut(b, a)) {
        (true, true) => Link::Cut,
        (true, _) | (_, true) => Link::OneWay,
        _ if lesser.any(|fault| fault.covers(a, b) || fault.covers(b, a)) => Link::Impaired,
        _ => Link::Open,
    }
}

/// The positions around the ring. Each side of a partition sits together, with empty positions
/// after it.
fn positions(model: &ClusterModel) -> Vec<Option<NodeName>> {
    let side = |name: &NodeName| {
        model.links.iter().find_map(|fault| match &fault.rule {
            LinkRule::Partition { groups } => {
                groups.iter().position(|it| it.contains(name)).or(Some(0))
            }
            _ => None,
        })
    };
    let mut names: Vec<NodeName> = model.nodes.keys().copied().collect();
    names.sort_by_key(|name| (side(name), name.is_validator()));
    let sides = names.chunk_by(|a, b| side(a) == side(b));
    let gap = match sides.clone().count() {
        1 => 0,
        count => (names.len() / (4 * count)).max(1),
    };
    sides.flat_map(|side| side.iter().copied().map(Some).chain(vec![None; gap])).collect()
}

/// A validator's power in the set that votes now.
fn power(model: &ClusterModel, name: NodeName) -> Option<u64> {
    name.is_validator().then(|| model.sets.voting().1.power(name.original()))
}

/// With no `statuses`, it draws the cluster model alone.
pub fn render(model: &ClusterModel, statuses: &BTreeMap<NodeName, Status>) -> Markup {
    let positions = positions(model);
    let names: Vec<(usize, &NodeName)> = positions
        .iter()
        .enumerate()
        .filter_map(|(place, it)| Some((place, it.as_ref()?)))
        .collect();
    let at = |place: usize, radius: f64| {
        let (sin, cos) = (TAU * place as f64 / positions.len() as f64).sin_cos();
        (radius * sin, -radius * cos)
    };
    let is_up =
        |name: &NodeName| matches!(model.nodes[name], NodeState::Running | NodeState::Paused);
    let mut paths: BTreeMap<Link, Vec<String>> = BTreeMap::new();
    for &(i, a) in names.iter().filter(|(_, name)| is_up(name)) {
        for &(j, b) in
            names.iter().filter(|(j, b)| *j < i && is_up(b) && model.graph.links(*a, **b))
        {
            let ((x1, y1), (x2, y2)) = (at(i, RING), at(j, RING));
            paths
                .entry(link(model, *a, *b))
                .or_default()
                .push(format!("M{x1:.0} {y1:.0}L{x2:.0} {y2:.0}"));
        }
    }
    let size = (0.47 * TAU * RING / positions.len() as f64).min(21.0);
    let is_dense = names.len() > 20;
    let (text, tall) = if is_dense { ((0.9 * size).min(15.0), WIDTH) } else { (16.0, 444.0) };
    let least_width = (WIDTH * LEAST_TEXT / text).ceil();
    html! {
        .sideways { svg.graph.dense[is_dense].crowded[least_width > COLUMN] width=(least_width) font-size=(px(text))
            viewBox={ (-WIDTH / 2.0) " " (-tall / 2.0) " " (WIDTH) " " (tall) } role="group" aria-label="The cluster" {
            @for (link, lines) in &paths { path class={ "link " (<&str>::from(link)) } d=(lines.concat()) {} }
            @for &(place, name) in &names {
                @let (x, y) = at(place, RING);
                @let (out_x, out_y) = at(place, size + if is_dense { 3.0 } else { 15.0 });
                @let stretch = if is_dense { 1.0 } else { 1.45 };
                g transform={ "translate(" (px(x)) " " (px(y)) ")" } {
                    (node(model, *name, statuses.get(name), size, (out_x * stretch, out_y), is_dense))
                }
            }
        } }
        ul.legend {
            li.validator { "validator" }
            @if names.iter().any(|(_, name)| power(model, **name) == Some(0)) { li.validator.follower { "follower" } }
            li.proposer { "proposer" } li.byzantine { "Byzantine" } li.down { "down" }
            li.cut { "cut" } li.one-way { "cut one way" } li.impaired { "slow or lossy" }
        }
    }
}

fn node(
    model: &ClusterModel,
    name: NodeName,
    status: Option<&Status>,
    size: f64,
    (x, y): (f64, f64),
    is_dense: bool,
) -> Markup {
    let (state, is_faulty) = (model.nodes[&name], !model.is_correct(name));
    let validator = status.and_then(|it| it.validator.as_ref());
    let caption = match validator {
        _ if state != NodeState::Running => state.to_string(),
        Some(it) if it.round > 0 && !is_dense => format!("{} r{}", it.finalized_height, it.round),
        Some(it) => it.finalized_height.to_string(),
        None => String::new(),
    };
    let behaviors = model.behaviors.iter().filter(|(node, _)| *node == name);
    let mut facts: Vec<String> = vec![format!("{name}: {} {}", state, name.role)];
    let power = power(model, name);
    facts.extend(power.map(|power| format!("power {power}")));
    facts
        .extend(validator.map(|it| format!("height {} round {} {}", it.height, it.round, it.step)));
    facts.extend(is_faulty.then(|| "counts as Byzantine".into()));
    facts.extend(behaviors.map(|(_, it)| it.behavior.clone()));
    // In a crowd, the shape says the role.
    let label = if is_dense { name.index.to_string() } else { name.original().to_string() }
        + if name.twin { "′" } else { "" };
    html! {
        g class={ "node " (name.role) " " (state) @if is_faulty { " byzantine" } @if power == Some(0) { " follower" } } data-node=(name) {
            title { (facts.join(", ")) }
            @if name.is_validator() { circle r=(px(size)) {} } @else {
                rect x=(px(-0.9 * size)) y=(px(-0.9 * size)) width=(px(1.8 * size)) height=(px(1.8 * size)) rx="3" {}
            }
            text.name font-size=(px((1.15 * size).min(17.0))) { (label) }
            @if is_dense {
                // Captions point away from the ring, since side by side they would overprint.
                @let turn = format!("translate({} {}) rotate({})", px(x), px(y), px((y / x).atan().to_degrees()));
                text.caption.east[x >= 0.0].west[x < 0.0] transform=(turn) { (caption) }
            } @else {
                text.caption x=(px(x)) y=(px(y)) { (caption) }
            }
        }
    }
}
