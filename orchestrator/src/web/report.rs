//! The report of a run: one HTML file that holds no script and refers to nothing outside itself.

use std::collections::{BTreeMap, BTreeSet};

use amp::{
    epochs::Epochs,
    types::{Evidence, Height, NodeName},
};
use amp_nodes::{
    http::views::BlockView,
    store::{EVIDENCE, Log},
    text::escape_lines,
};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{
    history::{BlockVersion, ChainHistory, HeightSample, Histogram, ProposerHistory, StepHistory},
    html::{
        STYLE, count, duration, epochs, graph, head, height::HeightView, more, plural, releases,
        testnet_summary, tile, timeline,
    },
};
use crate::{
    audit::{Audit, AuditInput, Violation},
    console::list,
    failure::Verdict,
    rundir::{Cluster, journal::Entry},
    scripts::outcome::Outcome,
    spec::testnet::Testnet,
};

/// Rows in a table of steps or faults.
const MOST_ROWS: usize = 500;
/// Violations of a property that are shown unfolded.
const OPEN_VIOLATIONS: usize = 3;

/// What a report is made from. None of it need be on a real disk.
pub struct Report<'a> {
    pub name: &'a str,
    pub testnet: &'a Testnet,
    pub journal: &'a [Entry],
    /// Each of these is missing from a run that did not get so far.
    pub cluster: Option<&'a Cluster>,
    pub input: Option<&'a AuditInput>,
    pub audit: Option<&'a Audit>,
    /// If a script was run, its verdict is the report's.
    pub outcome: Option<&'a Outcome>,
}

fn height_view(
    version: &BlockVersion,
    payloads: &ProposerHistory,
    epochs: &Epochs,
) -> Option<HeightView> {
    let (height, decision) = (version.block.record.height, version.decision.as_ref()?);
    let block = BlockView::new(&version.block, decision, epochs.at(height), Vec::new());
    let attesters = (&epochs.at(height.saturating_sub(1)).validators).into();
    let attested = block.certificate.iter().flat_map(|it| &it.votes).flat_map(|it| &it.extension);
    let origins = attested
        .chain(&block.payloads)
        .filter_map(|id| Some((*id, payloads.origin(id)?)))
        .collect();
    Some(HeightView { nodes: version.nodes.clone(), block, attesters, origins })
}

/// A height shows the protocol best if it orders a handful of payloads, and leaves one out.
fn example_score(version: &BlockVersion) -> usize {
    let ordered = version.block.record.payloads.len();
    let certificate = version.decision.as_ref().and_then(|it| it.value.certificate());
    let leaves_out = certificate.is_some_and(|it| it.attested_ids().len() > ordered);
    1 + 6_usize.saturating_sub(ordered.abs_diff(6)) + if leaves_out { 3 } else { 0 }
}

impl Report<'_> {
    pub fn render(&self) -> String {
        let step_history = StepHistory::new(self.testnet, self.journal);
        let findings = self.audit.iter().flat_map(|audit| &audit.properties);
        let accused: BTreeSet<Height> =
            findings.filter_map(|it| it.violations.first()?.height).collect();
        let (mut chain, mut best) = (ChainHistory::default(), 0);
        let (mut evidence, mut sample) = (Vec::<HeightView>::new(), None::<HeightView>);
        if let Some(input) = self.input {
            chain.advance(input, usize::MAX, |versions, payloads, epochs| {
                if accused.contains(&versions[0].block.record.height) {
                    evidence
                        .extend(versions.iter().filter_map(|it| height_view(it, payloads, epochs)));
                } else if example_score(&versions[0]) > best {
                    (best, sample) =
                        (example_score(&versions[0]), height_view(&versions[0], payloads, epochs));
                }
            });
            chain.payloads.read_until(u64::MAX, &mut chain.unread);
        }
        let views = |all: &[HeightView]| html! { @for it in all { (it.render()) } };
        let end_ms = step_history.last_ms.max(chain.samples.last().map_or(0, |sample| sample.ms));
        let (worst, worst_ms) = &step_history.worst;
        let has_upgrades = step_history.steps.iter().any(|it| it.step.kind == "upgrade");
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (self.verdict().to_string().to_uppercase()) " " (self.name) " · amp-testnet" }
                style { (PreEscaped(STYLE)) }
                header { h1 { (self.name) } span.note { (testnet_summary(self.testnet)) " · seed " (self.testnet.seed) } }
                (self.banner())
                (tiles(&chain, &step_history, end_ms))
                @if let Some(audit) = self.audit.filter(|it| it.verdict == Verdict::Fail) {
                    section { h2 { "Violations, and the evidence" } (violations(audit)) (views(&evidence)) }
                }
                .columns {
                    section { h2 { "Properties" span.note { "audited from the logs" } } (self.properties()) }
                    section {
                        h2 { "Timeline" @if self.input.is_some_and(|it| it.journal.starts > 1) { span.note { "since the chain was last resumed" } } }
                        (timeline::render(&chain, &step_history, step_history.began_ms, end_ms, end_ms))
                    }
                    section {
                        h2 { "Cluster" @if !step_history.spans.is_empty() { span.note { "at " (duration(worst_ms.saturating_sub(step_history.began_ms))) ", with the most faults in force" } } }
                        (graph::render(worst, &BTreeMap::new()))
                    }
                    section { h2 { "Steps and faults" } (self.steps(&step_history)) }
                }
                @if let Some(cluster) = self.cluster { (releases::render(cluster, has_upgrades)) }
                @if let Some(all) = &chain.epochs { (epochs::render(all, chain.height())) }
                section { h2 { "Inclusion delay" span.note { "from a proposer's cutting a payload to its block" } } (self.inclusion(&chain)) }
                @if let Some(input) = self.input { (equivocations(input)) }
                @if sample.is_some() && evidence.is_empty() { section { h2 { "Inside one height" } (views(sample.as_slice())) } }
                @for cause in &chain.unread { p.banner.inconclusive { "The figures stop short: " (cause) } }
                p.note { "Written by amp-testnet " (env!("CARGO_PKG_VERSION")) "." }
            }
        };
        escape_lines(page.into_string())
    }

    fn verdict(&self) -> Verdict {
        let audits = self.audit.map(|audit| audit.verdict);
        self.outcome.map(|outcome| outcome.verdict).or(audits).unwrap_or(Verdict::Inconclusive)
    }

    fn banner(&self) -> Markup {
        html! {
            div #verdict class={ "banner " (self.verdict()) } {
                b { (self.verdict().to_string().to_uppercase()) }
                @if let Some(outcome) = self.outcome {
                    @if outcome.verdict == Verdict::Pass {
                        @for name in &outcome.violates { p { b { (name) " is violated, as the script requires." } } }
                    }
                    p { (outcome.description) }
                    @for reason in &outcome.reasons { p { b { "Reason: " } (reason) } }
                    @for warning in &outcome.warnings { p { "Warning: " (warning) } }
                    @if outcome.engine.has_virtual_clock { p { "This run was simulated, so its times are virtual." } }
                    p.note { "Repeat with " code { (outcome.repeat) } }
                } @else if let Some(audit) = self.audit {
                    p { "This is the verdict of the audit of " (plural(audit.heights, "height")) "." }
                    @for it in audit.properties.iter().filter(|it| it.verdict == Verdict::Fail) { p { b { (it.name) " is violated." } } }
                    @for obstacle in audit.obstacles.iter().chain(&audit.unsettled) { p { b { "Cannot pass: " } (obstacle) } }
                }
                @if let Some(first) = self.audit.map(|it| it.read_from).filter(|it| *it > 1) {
                    p #pruned {
                        "Heights 1 to " (first - 1) " were audited while the chain ran, and those from " (first)
                        " on were read again. The figures below leave out what is pruned."
                    }
                }
                @for note in self.audit.iter().flat_map(|audit| &audit.notes) { p { "Note: " (note) } }
            }
        }
    }

    fn properties(&self) -> Markup {
        let Some(audit) = self.audit else {
            return html! { p.note { "The run was not audited." } };
        };
        html! {
            table #properties {
                (head(&["Property", "Verdict", "#Checked"]))
                @for it in &audit.properties {
                    tr {
                        td { (it.name) @if let Some(note) = &it.note { .note { (note) } } }
                        td { @match it.verdict {
                            Verdict::Pass => span.badge.pass { "holds" },
                            Verdict::Fail => span.badge.fail { (plural(it.violation_count, "violation")) },
                            Verdict::Inconclusive if it.is_unjudged() => span.badge { "not judged" },
                            Verdict::Inconclusive => span.badge { "not shown" },
                        } }
                        td.num { (count(it.checked)) }
                    }
                }
            }
            @if audit.expired > 0 {
                p #expired { b { (plural(audit.expired, "transaction")) } " expired, and did not run." }
            }
            p.note { "“Checked” counts the cases in which a property's premise held." }
        }
    }

    fn steps(&self, step_history: &StepHistory) -> Markup {
        let not_run = self.outcome.iter().flat_map(|it| &it.steps).skip(step_history.steps.len());
        let rows = step_history.steps.len() + not_run.clone().count();
        html! {
            @if rows == 0 { p.note { "No step was taken." } } @else { table #steps .stacks {
                (head(&["#At", "#Height", "Step", "Result"]))
                @for it in step_history.steps.iter().take(MOST_ROWS) {
                    tr {
                        td.num { (duration(it.ms.saturating_sub(step_history.began_ms))) }
                        td.num data-label="height" { (it.height) }
                        td.step { code { (it.step) } }
                        td.result { @if let Some((verdict, result)) = &it.result {
                            @if *verdict != Verdict::Pass { span class={ "badge " (verdict) } { (verdict) } " " }
                            (result)
                        } }
                    }
                }
                @for it in not_run.take(MOST_ROWS.saturating_sub(step_history.steps.len())) {
                    tr { td {} td {} td.step { code { (it.text) } } td.result { (it.result) } }
                }
            } }
            (more(rows, MOST_ROWS, "step"))
            @if !step_history.effects.is_empty() {
                h3 { "Did each fault take effect?" }
                table #effects .stacks {
                    (head(&["Fault", "Verdict", "Proof"]))
                    @for it in step_history.effects.iter().take(MOST_ROWS) {
                        tr {
                            td { code { (it.id) } }
                            td { @if it.took_effect { span.badge.pass { "took effect" } } @else { span.badge.inconclusive { "no effect" } } }
                            td.result { (it.proof) }
                        }
                    }
                }
                (more(step_history.effects.len(), MOST_ROWS, "fault"))
            }
        }
    }

    fn inclusion(&self, chain: &ChainHistory) -> Markup {
        let lanes = &chain.payloads.proposers;
        let cells = |all: &Histogram, columns: &[(u64, &str)], show: fn(u64) -> String| {
            html! { @for (percent, label) in columns {
                td.num data-label=(label) { (all.percentile(*percent).map_or("–".into(), show)) }
            } }
        };
        html! {
            @if let Some(height) = chain.fork { p.note { "From height " (height) ", the figures and the timeline follow one side of the fork." } }
            .sideways { table #inclusion .stacks {
                (head(&["Proposer", "#Payloads cut", "#Finalized", "#Median", "#99th percentile", "#Worst", "#Median, in heights", "#Worst, in heights"]))
                @for (name, lane) in lanes {
                    tr {
                        td { (name) @if self.input.is_some_and(|it| !it.journal.is_correct(*name)) { " " span.badge.byzantine { "Byzantine" } } }
                        td.num data-label="cut" { (count(lane.cut)) }
                        td.num data-label="finalized" { (count(lane.delay_ms.count())) }
                        (cells(&lane.delay_ms, &[(50, "median"), (99, "99th percentile"), (100, "worst")], duration))
                        (cells(&lane.delay_heights, &[(50, "in heights, median"), (100, "worst")], count))
                    }
                }
            } }
            @if let Some(audit) = self.audit.filter(|it| it.stale_certificate_delays > 0) {
                h3 { (plural(audit.stale_certificate_delays, "stale-certificate delay")) }
                (messages(&audit.delays))
            }
        }
    }
}

fn tiles(chain: &ChainHistory, step_history: &StepHistory, end_ms: u64) -> Markup {
    let all = chain
        .between(step_history.began_ms, end_ms)
        .iter()
        .copied()
        .fold(HeightSample::default(), HeightSample::plus);
    html! { .tiles {
        (tile("Finalized height", count(chain.height()), ""))
        (tile("Duration", duration(end_ms - step_history.began_ms), ""))
        (tile("Transactions", count(all.txs), ""))
        (tile("Mean latency", all.latency.mean_ms().map_or("–".into(), |it| duration(it as u64)), ""))
        (tile("Highest round", all.round, ""))
        (tile("Steps", step_history.steps.len(), ""))
    } }
}

fn messages(all: &[Violation]) -> Markup {
    let (open, folded) = all.split_at(all.len().min(OPEN_VIOLATIONS));
    html! {
        @for it in open { pre { (it.message) } }
        @if !folded.is_empty() { details { summary { (folded.len()) " more" } @for it in folded { pre { (it.message) } } } }
    }
}

fn violations(audit: &Audit) -> Markup {
    html! {
        @for it in audit.properties.iter().filter(|it| it.verdict == Verdict::Fail) {
            h3 { (it.name) " " span.badge.fail { (plural(it.violation_count, "violation")) } }
            (messages(&it.violations))
        }
    }
}

/// The signed proofs that correct validators hold: the first of each kind against each node.
fn equivocations(input: &AuditInput) -> Markup {
    let mut proofs: BTreeMap<(NodeName, &str), (Evidence, BTreeSet<NodeName>)> = BTreeMap::new();
    for (name, disk) in input
        .disks
        .iter()
        .filter(|(name, _)| name.is_validator() && input.journal.is_correct(*name))
    {
        // A log that cannot be read is the auditor's to report.
        for entry in Log::open(disk, &EVIDENCE).into_iter().flat_map(|log| log.reader()).flatten() {
            let key = (entry.record.accused(), entry.record.kind());
            proofs.entry(key).or_insert((entry.record, BTreeSet::new())).1.insert(*name);
        }
    }
    html! { @if !proofs.is_empty() { section {
        h2 { "Signed proof of misbehaviour" }
        table #equivocations .stacks {
            (head(&["Accused", "Signed", "Held by", "For example"]))
            @for ((accused, _), (evidence, holders)) in &proofs {
                tr {
                    td { (accused) } td data-label="signed" { (evidence.description()) } td data-label="held by" { (list(holders)) }
                    td.result { details {
                        summary { "what was signed" @if let Some(height) = evidence.height() { " at height " (height) } }
                        pre { (format!("{:#}", serde_json::json!(evidence)["signed"])) }
                    } }
                }
            }
        }
    } } }
}
