//! JUnit XML: a suite for each script, and a case for each expectation, fault and property.

use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::outcome::Outcome;
use crate::failure::{Failure, Verdict};

/// With no verdict, the case is skipped.
fn case(script: &str, name: String, verdict: Option<Verdict>, message: &str) -> TestCase {
    let mut status = match verdict {
        Some(Verdict::Pass) => TestCaseStatus::success(),
        Some(Verdict::Fail) => TestCaseStatus::non_success(NonSuccessKind::Failure),
        Some(Verdict::Inconclusive) => TestCaseStatus::non_success(NonSuccessKind::Error),
        None => TestCaseStatus::skipped(),
    };
    status.set_message(message.lines().next().unwrap_or_default()).set_description(message);
    let mut case = TestCase::new(name, status);
    case.set_classname(script).set_system_out(message);
    case
}

fn suite(outcome: &Outcome) -> TestSuite {
    let (mut suite, script) = (TestSuite::new(outcome.name.as_str()), outcome.name.as_str());
    suite.set_time(Duration::from_secs_f64(outcome.seconds));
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

pub fn render(outcomes: &[Outcome]) -> Result<String, Failure> {
    let mut report = Report::new("amp-testnet");
    report.add_test_suites(outcomes.iter().map(suite));
    report.to_string().map_err(Failure::no_verdict)
}
