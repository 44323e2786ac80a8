//! Which kinds of transaction the generated load has. The application's workload names them.

use std::sync::Arc;

use amp::app::{Application, Draft, Transaction, Workload};

use super::input::{Field, Problem, Read, normal_key, quote};

/// The greatest weight in a mix.
const MOST_WEIGHT: u64 = 1_000_000;
const MOST_KINDS: usize = 64;

/// The weight of each kind that a user named. With none, the application's own weights hold.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Mix(pub(super) Vec<(String, u64)>);

/// The load of an application that has only `sample`.
struct Samples(Arc<dyn Application>);

impl Workload for Samples {
    fn kinds(&self) -> &[(&str, u64)] {
        &[("transfer", 1)]
    }

    fn next(&mut self, _: &str, draft: &Draft) -> Transaction {
        self.0.sample(draft)
    }
}

pub fn workload_of(app: Arc<dyn Application>) -> Box<dyn Workload> {
    app.workload().unwrap_or_else(|| Box::new(Samples(app)))
}

impl Mix {
    pub(super) fn read(field: &Field) -> Result<Self, Problem> {
        field.as_table("{ transfer = 3, swap = 1 }", |table| {
            let given = table.entries().into_iter().filter(|(_, it)| !it.value.is_null());
            let weight = |(kind, it): (String, Field)| Ok((normal_key(&kind), u64::read(&it)?));
            let weights: Vec<(String, u64)> = given.map(weight).collect::<Result<_, Problem>>()?;
            match weights.iter().map(|(_, weight)| *weight).max() {
                _ if weights.len() > MOST_KINDS => {
                    Err(table.problem(format!("`mix` has at most {MOST_KINDS} kinds")))
                }
                Some(1..=MOST_WEIGHT) => Ok(Self(weights)),
                _ => {
                    Err(table
                        .problem(format!("the greatest weight in `mix` is 1 to {MOST_WEIGHT}")))
                }
            }
        })
    }

    pub fn weight(&self, kind: &str) -> u64 {
        self.0.iter().find(|(name, _)| *name == normal_key(kind)).map_or(0, |(_, weight)| *weight)
    }

    /// Refuses a kind that `app` lacks. Any application may be told to have no swaps.
    pub fn check_for(&self, app: &dyn Application) -> Result<(), Problem> {
        let workload = app.workload();
        let kinds = workload.as_ref().map_or(&[("transfer", 1)][..], |it| it.kinds());
        let kinds: Vec<&str> = kinds.iter().map(|(kind, _)| *kind).collect();
        let is_known = |(name, weight): &&(String, u64)| {
            kinds.iter().any(|it| normal_key(it) == *name) || (name == "swap" && *weight == 0)
        };
        self.0.iter().find(|it| !is_known(it)).map_or(Ok(()), |(name, _)| {
            let cause =
                format!("`mix`: the app {:?} has no load of the kind {}", app.name(), quote(name));
            Err(Problem::new(cause).nearest(name, &kinds))
        })
    }

    /// The kind of the transaction that `draft` is for.
    pub fn draw<'a>(&self, kinds: &[(&'a str, u64)], draft: &Draft) -> &'a str {
        let weight = |(kind, usual): &(&str, u64)| {
            if self.0.is_empty() { *usual } else { self.weight(kind) }
        };
        let mut left = draft.draw("mix", kinds.iter().map(weight).fold(0, u64::saturating_add));
        for kind in kinds.iter().rev() {
            match left.checked_sub(weight(kind)) {
                Some(rest) => left = rest,
                None => return kind.0,
            }
        }
        kinds.first().map_or("", |(kind, _)| kind)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_that_the_application_lacks_is_refused_with_the_nearest() {
        let check = |app: usize, kind: &str, weight| {
            let mix = Mix(vec![("transfer".into(), 1), (kind.into(), weight)]);
            mix.check_for(&*amp::app::bundled()[app]).map_err(|it| it.to_string())
        };
        assert_eq!((check(0, "swap", 1), check(1, "swap", 0)), (Ok(()), Ok(())));
        assert!(check(0, "swop", 1).unwrap_err().contains("did you mean \"swap\""));
        assert!(check(1, "swap", 1).unwrap_err().contains("\"bytes\" has no load of the kind"));
    }
}
