//! The auditor's findings, as JSON and as text.

use std::fmt;

use amp::{
    crypto::PayloadId,
    types::{Height, NodeName},
};
use amp_nodes::text::escape_line;
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::journal_summary::{Death, JournalSummary};
use crate::failure::Verdict;

/// Violations and delays that are kept in full, for each property. The rest are only counted.
const KEPT: usize = 20;
const NOT_JUDGED: &str = "not judged: ";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Audit {
    pub verdict: Verdict,
    /// The highest height that a correct validator finalized.
    pub heights: Height,
    /// The first height that this audit read from the logs. Those before it were audited while the
    /// chain ran, and may be pruned.
    #[serde(default = "first_height")]
    pub read_from: Height,
    /// Transactions that were finalized after their expiry, and so did not run.
    #[serde(default)]
    pub expired: u64,
    pub stale_certificate_delays: u64,
    /// The first of those delays.
    pub delays: Vec<Violation>,
    pub properties: Vec<Finding>,
    /// What keeps the run from passing, other than a violation.
    pub obstacles: Vec<String>,
    /// Why the cluster could not be held to liveness when it was stopped. That too is no pass.
    pub unsettled: Option<String>,
    pub notes: Vec<String>,
}

fn first_height() -> Height {
    1
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub name: String,
    pub verdict: Verdict,
    /// The cases in which the property's premise held.
    pub checked: u64,
    pub violation_count: u64,
    pub violations: Vec<Violation>,
    /// Why nothing was checked, or what was left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, BorshSerialize, BorshDeserialize)]
pub struct Violation {
    pub height: Option<Height>,
    pub nodes: Vec<NodeName>,
    pub payload: Option<PayloadId>,
    pub message: String,
}

impl Finding {
    /// Whether there were cases that the logs, or the fault budget, did not let the auditor judge.
    pub fn is_unjudged(&self) -> bool {
        self.note.as_ref().is_some_and(|note| note.starts_with(NOT_JUDGED))
    }
}

impl Violation {
    pub(super) fn new(
        height: impl Into<Option<Height>>,
        nodes: &[NodeName],
        message: String,
    ) -> Self {
        Self { height: height.into(), nodes: nodes.to_vec(), payload: None, message }
    }

    pub(super) fn about(self, payload: impl Into<Option<PayloadId>>) -> Self {
        Self { payload: payload.into(), ..self }
    }
}

/// One property's running count.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Tally {
    pub checked: u64,
    /// Why there may be nothing to check.
    pub no_cases_reason: Option<String>,
    /// What keeps the property from being judged, though it should have been.
    pub obstacle: Option<String>,
    /// What the logs or the fault budget do not let us judge. It does not keep a run from passing.
    unjudged: Option<String>,
    pub expired: u64,
    violations: Sample,
    delays: Sample,
}

#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Sample {
    count: u64,
    first: Vec<Violation>,
}

impl Sample {
    fn add(&mut self, violation: Violation) {
        self.count += 1;
        if self.first.len() < KEPT {
            self.first.push(violation);
        }
    }
}

impl Tally {
    pub fn violated(&mut self, violation: Violation) {
        self.violations.add(violation);
    }

    pub fn first_violation(&self) -> Option<&Violation> {
        self.violations.first.first()
    }

    /// The first reason is kept.
    pub fn not_judged(&mut self, why: impl FnOnce() -> String) {
        self.unjudged.get_or_insert_with(|| format!("{NOT_JUDGED}{}", why()));
    }

    pub fn delayed(&mut self, delay: Violation) {
        self.delays.add(delay);
    }
}

impl Audit {
    pub(super) fn new<'a>(
        tallies: impl Iterator<Item = (&'a str, Tally)>,
        (read_from, heights): (Height, Height),
        unread: Option<String>,
        journal: &JournalSummary,
    ) -> Self {
        let mut audit = Self {
            verdict: Verdict::Pass,
            heights,
            read_from,
            expired: 0,
            stale_certificate_delays: 0,
            delays: Vec::new(),
            properties: Vec::new(),
            obstacles: Vec::new(),
            unsettled: journal
                .obligations
                .clone()
                .and_then(Result::err)
                .map(|why| format!("liveness was not judged: {why}")),
            notes: Vec::new(),
        };
        for (name, mut tally) in tallies {
            // What is known at the end can excuse a node from checks that it had failed by then.
            if let Some(message) =
                journal.violations.get(name).filter(|_| tally.violations.count == 0)
            {
                tally.violated(Violation::new(
                    None,
                    &[],
                    format!("{message}\nthe running audit found this"),
                ));
            }
            let Tally { checked, no_cases_reason, obstacle, unjudged, expired, violations, delays } =
                tally;
            let (verdict, note) = match (violations.count, checked, &unread) {
                (1.., ..) => (Verdict::Fail, None),
                (_, _, Some(_)) => {
                    (Verdict::Inconclusive, Some("the logs could not all be read".into()))
                }
                _ if obstacle.is_some() => (Verdict::Inconclusive, obstacle.clone()),
                (_, 0, _) => (
                    Verdict::Inconclusive,
                    Some(
                        unjudged
                            .or(no_cases_reason)
                            .unwrap_or_else(|| "the run had no such case".into()),
                    ),
                ),
                _ => (Verdict::Pass, unjudged),
            };
            audit.obstacles.extend(obstacle);
            audit.expired += expired;
            audit.stale_certificate_delays += delays.count;
            audit.delays.extend(delays.first);
            let (violation_count, violations) = (violations.count, violations.first);
            audit.properties.push(Finding {
                name: name.into(),
                verdict,
                checked,
                violation_count,
                violations,
                note,
            });
        }
        audit.obstacles.extend(
            unread.or_else(|| {
                (heights == 0).then(|| "no correct validator finalized a block".into())
            }),
        );
        audit.obstacles.extend(journal.out_of_room.iter().chain(&journal.losses).cloned());
        audit.notes.extend(
            journal.idle_faults.iter().map(|id| format!("the fault {id} never took effect")),
        );
        for (node, (cause, death)) in &journal.deaths {
            match death {
                Death::Recovered => {
                    audit.notes.push(format!("{node} {cause}, and was started again"))
                }
                Death::Killed | Death::Failed => audit.obstacles.push(format!("{node} {cause}")),
            }
        }
        if audit.properties.iter().any(|it| it.verdict == Verdict::Fail) {
            audit.verdict = Verdict::Fail;
        } else if !audit.obstacles.is_empty() || audit.unsettled.is_some() {
            audit.verdict = Verdict::Inconclusive;
        }
        audit
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { name, verdict, checked, violation_count, violations, note } in
            &self.properties
        {
            let note: &str = note.as_deref().unwrap_or_default();
            match verdict {
                Verdict::Pass if note.is_empty() => {
                    writeln!(f, "pass {name:18} {checked} checked")?
                }
                Verdict::Pass => writeln!(f, "pass {name:18} {checked} checked; {note}")?,
                Verdict::Inconclusive if note.starts_with(NOT_JUDGED) => {
                    writeln!(f, "-    {name:18} {note}")?
                }
                Verdict::Inconclusive => writeln!(f, "-    {name:18} not shown: {note}")?,
                Verdict::Fail => {
                    writeln!(f, "FAIL {name:18} {violation_count} violated, of {checked} checked")?
                }
            }
            for line in violations.iter().take(3).flat_map(|violation| violation.message.lines()) {
                writeln!(f, "  {line}")?;
            }
        }
        if self.expired > 0 {
            writeln!(f, "expired transactions: {}, which did not run", self.expired)?;
        }
        if let Some(first) = self.delays.first() {
            writeln!(f, "stale-certificate delays: {}. The first:", self.stale_certificate_delays)?;
            first.message.lines().try_for_each(|line| writeln!(f, "  {line}"))?;
        }
        if self.read_from > 1 {
            let (last, first) = (self.read_from - 1, self.read_from);
            writeln!(
                f,
                "heights 1 to {last} were audited while the chain ran; those from {first} on were read again"
            )?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {}", escape_line(note)))?;
        self.obstacles
            .iter()
            .chain(&self.unsettled)
            .try_for_each(|obstacle| writeln!(f, "cannot pass: {}", escape_line(obstacle)))?;
        write!(f, "audit of {} heights: {}", self.heights, self.verdict.to_string().to_uppercase())
    }
}
