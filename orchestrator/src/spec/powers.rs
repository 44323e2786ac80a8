//! A validator set as users describe it: names, powers and f, with no keys.

use std::{collections::BTreeMap, fmt};

use amp::{
    epochs::ChangeError,
    types::{NodeName, ValidatorSet},
};
use amp_nodes::node::ValidatorsView;
use serde::{Deserialize, Serialize};

use crate::console::list;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PowerTable {
    /// Only validators that have some.
    pub powers: BTreeMap<NodeName, u64>,
    pub f: u64,
}

impl PowerTable {
    pub fn members(&self) -> Vec<NodeName> {
        self.powers.keys().copied().collect()
    }

    /// A twin has none of its own.
    pub fn power(&self, name: NodeName) -> u64 {
        self.powers.get(&name).copied().unwrap_or(0)
    }

    pub fn power_of<'a>(&self, names: impl IntoIterator<Item = &'a NodeName>) -> u64 {
        names.into_iter().map(|name| self.power(*name)).sum()
    }

    pub fn total(&self) -> u64 {
        self.powers.values().sum()
    }

    pub fn is_quorum<'a>(&self, names: impl IntoIterator<Item = &'a NodeName>) -> bool {
        3 * self.power_of(names) > 2 * self.total()
    }

    fn largest_f(&self) -> u64 {
        self.total().saturating_sub(1) / 3
    }

    /// This set with some powers changed. Without an `f` it gets the largest, unless this set's is
    /// lower than it need be, and still fits.
    pub fn changed(
        &self,
        powers: &BTreeMap<NodeName, u64>,
        f: Option<u64>,
    ) -> Result<Self, ChangeError> {
        let mut next = self.clone();
        next.powers.extend(powers);
        next.powers.retain(|_, power| *power > 0);
        if next.powers.is_empty() {
            return Err(ChangeError::NoPower);
        }
        let all: Vec<u64> = next.powers.values().copied().collect();
        ValidatorSet::check_powers(&all, 0)?;
        let kept = if self.f < self.largest_f() { self.f } else { u64::MAX };
        next.f = f.unwrap_or(kept.min(next.largest_f()));
        ValidatorSet::check_powers(&all, next.f)?;
        Ok(next)
    }
}

impl From<&ValidatorSet> for PowerTable {
    fn from(set: &ValidatorSet) -> Self {
        let powers = set.members.iter().map(|it| (it.id.into(), it.power)).collect();
        Self { powers, f: set.faulty_power }
    }
}

impl From<&ValidatorsView> for PowerTable {
    fn from(view: &ValidatorsView) -> Self {
        Self { powers: view.validators.iter().map(|it| (it.name, it.power)).collect(), f: view.f }
    }
}

/// `v1=1, v4=3 (f = 1)`
impl fmt::Display for PowerTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let powers = self.powers.iter().map(|(name, power)| format!("{name}={power}"));
        write!(f, "{} (f = {})", list(powers), self.f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(powers: &[u64], f: u64) -> PowerTable {
        PowerTable {
            powers: (0..).map(NodeName::validator).zip(powers.iter().copied()).collect(),
            f,
        }
    }

    fn f_after(before: PowerTable, powers: &[u64]) -> u64 {
        before.changed(&table(powers, 0).powers, None).unwrap().f
    }

    #[test]
    fn f_stays_the_largest_or_stays_as_it_was() {
        assert_eq!(f_after(table(&[1; 4], 1), &[1; 7]), 2);
        assert_eq!(f_after(table(&[1; 4], 1), &[0]), 0);
        assert_eq!(f_after(table(&[1; 7], 1), &[1; 10]), 1);
        assert_eq!(f_after(table(&[1; 7], 1), &[0; 4]), 0);
    }

    #[test]
    fn a_change_that_makes_no_set_says_why() {
        let change = |powers: &[u64], f| table(&[1; 4], 1).changed(&table(powers, 0).powers, f);
        assert_eq!(change(&[0; 4], None), Err(ChangeError::NoPower));
        assert!(change(&[], Some(2)).unwrap_err().to_string().contains("tolerate is f = 1"));
        assert!(change(&[u64::MAX; 2], None).unwrap_err().to_string().contains("a voting power"));
    }
}
