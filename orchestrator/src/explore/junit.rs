//! A search as a JUnit suite. Seeds that pass have no case of their own, as there may be millions.

use quick_junit::TestSuite;

use super::Report;
use crate::{
    failure::Verdict,
    scripts::junit::{case, new_suite},
};

/// It has a case for each kind of failure, for each listed seed without a verdict, and for the
/// verdict.
pub fn junit_suite(report: &Report) -> TestSuite {
    let name = report.config.as_ref().map_or("explore".into(), |it| format!("explore {it}"));
    let mut suite = new_suite(&name, report.seconds);
    for found in &report.found {
        let message = format!("{}\n{}", found.headline(), found.details().join("\n"));
        suite.add_test_case(case(&name, found.kind.clone(), Some(Verdict::Fail), &message));
    }
    for doubt in &report.doubts {
        let message = format!("{}\nrepeat with: {}", doubt.reason, doubt.repeat);
        let seed = format!("seed {}", doubt.seed);
        suite.add_test_case(case(&name, seed, Some(Verdict::Inconclusive), &message));
    }
    let message = format!("{}: {}", report.extent(), report.headline());
    suite.add_test_case(case(&name, "verdict".into(), Some(report.verdict), &message));
    suite
}
