//! JUnit XML: a suite for each script, and a case for each expectation, fault and property.
//!
//! All text goes in through [`case`] and [`new_suite`], which escape what XML cannot hold.

use std::time::Duration;

use amp_nodes::text::{escape_line, escape_lines};
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::outcome::Outcome;
use crate::failure::{Failure, Verdict};

/// With no verdict, the case is skipped.
pub fn case(suite: &str, name: String, verdict: Option<Verdict>, message: &str) -> TestCase {
    let message = escape_lines(message);
    let mut status = match verdict {
        Some(Verdict::Pass) => TestCaseStatus::success(),
        Some(Verdict::Fail) => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Some(Verdict::Inconclusive) => TestCaseStatus::non_success(NonSuccessKind::Error),
        None => TestCaseStatus::skipped(),
    };
    status.set_message(message.lines().next().unwrap_or_default()).set_description(&message);
    let mut case = TestCase::new(escape_line(name), status);
    case.set_classname(escape_line(suite)).set_system_out(message);
    case
}

pub fn new_suite(name: &str, seconds: f64) -> TestSuite {
    let mut suite = TestSuite::new(escape_line(name));
    suite.set_time(Duration::from_secs_f64(seconds));
    suite
}

pub fn script_suite(outcome: &Outcome) -> TestSuite {
    let (mut suite, script) = (new_suite(&outcome.title, outcome.seconds), outcome.title.as_str());
    for (number, step) in (1..).zip(&outcome.steps) {
        if step.kind.starts_with("expect-") || step.verdict > Some(Verdict::Pass) {
            let mut case =
                case(script, format!("step {number}: {}", step.text), step.verdict, &step.result);
            case.set_time(Duration::from_secs_f64(step.seconds));
            suite.add_test_case(case);
        }
    }
    for fault in &outcome.faults {
        let verdict = if fault.took_effect { Verdict::Pass } else { Verdict::Inconclusive };
        suite.add_test_case(case(
            script,
            format!("fault {} took effect", fault.id),
            Some(verdict),
            &fault.proof,
        ));
    }
    for property in outcome.audit.iter().flat_map(|audit| &audit.properties) {
        let violations = property.violations.iter().map(|it| it.message.clone());
        let lines: Vec<String> = violations
            .chain(property.note.clone())
            .chain([format!("{} checked", property.checked)])
            .collect();
        let (name, verdict) =
            match (outcome.violates.contains(&property.name.as_str()), property.verdict) {
                (true, Verdict::Fail) => {
                    (format!("{} is violated", property.name), Some(Verdict::Pass))
                }
                (true, _) => (format!("{} is violated", property.name), Some(Verdict::Fail)),
                (false, verdict) => {
                    (property.name.clone(), Some(verdict).filter(|it| *it != Verdict::Inconclusive))
                }
            };
        suite.add_test_case(case(script, name, verdict, &lines.join("\n")));
    }
    // Whatever else kept the script from passing must show in the XML too.
    let reasons =
        [outcome.reasons.as_slice(), &[format!("repeat with: {}", outcome.repeat)]].concat();
    suite.add_test_case(case(script, "verdict".into(), Some(outcome.verdict), &reasons.join("\n")));
    suite
}

pub fn render(suites: impl IntoIterator<Item = TestSuite>) -> Result<String, Failure> {
    let mut report = Report::new("amp-testnet");
    report.add_test_suites(suites);
    report.to_string().map_err(Failure::no_verdict)
}
