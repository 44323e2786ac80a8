//! Whose turn it is to assemble: each validator's share of the turns is its share of the power.
//!
//! The heaviest validator takes its share of all turns, evenly spaced. The next takes its share of
//! those that are left, and so on. With equal powers, the validators simply go in order of id.

use std::cmp::Reverse;

use crate::types::{Format, ValidatorId, ValidatorSet};

#[derive(Debug, PartialEq, Eq)]
pub struct Turns {
    /// Heaviest first, which keeps the others' turns from bunching.
    weights: Vec<(ValidatorId, u128)>,
    total: u128,
}

impl Turns {
    /// `validators` must have passed their check. Format 1 gives them all the same share.
    pub fn new(validators: &ValidatorSet, format: Format) -> Self {
        let weight = |power: u64| if format.has_epochs() { u128::from(power) } else { 1 };
        let mut weights: Vec<(ValidatorId, u128)> =
            validators.members.iter().map(|it| (it.id, weight(it.power))).collect();
        weights.sort_by_key(|(id, weight)| (Reverse(*weight), *id));
        Self { total: weights.iter().map(|(_, weight)| weight).sum(), weights }
    }

    pub fn taker(&self, turn: u64) -> ValidatorId {
        let (mut turn, mut rest) = (u128::from(turn) % self.total, self.total);
        for &(id, weight) in &self.weights {
            let taken_before = |turn: u128| (turn * weight).div_ceil(rest);
            if taken_before(turn + 1) > taken_before(turn) {
                return id;
            }
            (turn, rest) = (turn - taken_before(turn), rest - weight);
        }
        unreachable!("the last validator takes every turn that is left")
    }
}

/// The most turns in a row that `absent` of `all` validators can have, if they have less than a
/// third of the power.
///
/// In any run of turns, a validator exceeds its share by less than 1 + ln(all). So a run that is
/// all theirs is shorter than 3/2 of the sum of those errors.
pub fn longest_absence(absent: usize, all: usize) -> usize {
    absent * (2 + all.max(1).ilog2() as usize) * 3 / 2
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        fixtures::{Chain, seeded},
        limits,
    };

    fn takers(powers: &[u64], format: Format, turns: std::ops::Range<u64>) -> Vec<u16> {
        let order = Turns::new(&Chain::validators(powers, 0), format);
        turns.map(|turn| order.taker(turn).0).collect()
    }

    #[test]
    fn equal_powers_and_format_1_go_in_order() {
        assert_eq!(takers(&[7; 3], Format::TWO, 0..7), [0, 1, 2, 0, 1, 2, 0]);
        assert_eq!(takers(&[1, 9, 2], Format::ONE, 0..7), [0, 1, 2, 0, 1, 2, 0]);
        assert_eq!(takers(&[1, 3, 2], Format::TWO, 0..7), [1, 2, 1, 2, 1, 0, 1]);
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn any_whole_cycle_gives_each_its_power(
            powers in prop::collection::vec(1..40_u64, 1..9),
            first in 0..u64::MAX - 400,
        ) {
            let takers = takers(&powers, Format::TWO, first..first + powers.iter().sum::<u64>());
            for (index, power) in (0..).zip(powers) {
                prop_assert_eq!(takers.iter().filter(|it| **it == index).count() as u64, power);
            }
        }

        #[test]
        fn a_third_of_the_power_never_has_many_turns_in_a_row(
            powers in prop::collection::vec(prop_oneof![1..4_u64, 1..=limits::POWER], 2..24),
            first in prop_oneof![Just(0), 0..u64::MAX - 400],
        ) {
            let mut absent: Vec<u16> = (0..powers.len() as u16).collect();
            absent.sort_by_key(|index| powers[usize::from(*index)]);
            let power = |some: &[u16]| some.iter().map(|it| powers[usize::from(*it)]).sum::<u64>();
            while 3 * power(&absent) >= powers.iter().sum() {
                absent.pop();
            }
            let takers = takers(&powers, Format::TWO, first..first + 400);
            let longest = takers.split(|it| !absent.contains(it)).map(<[u16]>::len).max().unwrap();
            prop_assert!(longest <= longest_absence(absent.len(), powers.len()));
        }
    }
}
