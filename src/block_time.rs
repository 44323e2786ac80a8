//! A block's time: the median, by power, of the clocks in the certificate that its height decides.
//!
//! A certificate has more than 2f of the power, so each half of it has a correct validator in it.
//! The median therefore lies between two correct clocks, whatever f validators report.

use crate::{epochs::Epochs, types::Value};

/// The time of the block that `value` makes, after a block whose time is `previous_ms`. Height 1
/// decides no certificate, and keeps the time of the genesis.
pub fn after(previous_ms: u64, value: &Value, epochs: &Epochs) -> u64 {
    let Some(certificate) = value.last_commit() else { return previous_ms };
    let validators = &epochs.at(certificate.height).validators;
    let clocks = certificate.reports().map(|(by, it)| (it.clock_ms, validators.power(by)));
    median(clocks.collect()).map_or(previous_ms, |median| median.max(previous_ms))
}

/// The first clock by which more than half of the power is counted.
fn median(mut clocks: Vec<(u64, u64)>) -> Option<u64> {
    clocks.sort_unstable();
    let total: u64 = clocks.iter().map(|(_, power)| power).sum();
    let mut counted: u64 = 0;
    clocks.into_iter().find_map(|(clock, power)| {
        counted += power;
        (2 * counted > total).then_some(clock)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::median;
    use crate::fixtures::seeded;

    #[test]
    fn the_median_goes_by_power_and_not_by_count() {
        assert_eq!(median(vec![(30, 1), (10, 5), (20, 1)]), Some(10));
        assert_eq!(median(vec![(30, 1), (10, 1), (20, 1)]), Some(20));
        assert_eq!(median(Vec::new()), None);
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn less_than_half_of_the_power_cannot_move_it_outside_the_rest(
            correct in prop::collection::vec((1000..2000_u64, 1..100_u64), 1..8),
            mut wrong in prop::collection::vec((prop_oneof![Just(0), any::<u64>()], 1..100_u64), 0..8),
        ) {
            let power = |clocks: &[(u64, u64)]| clocks.iter().map(|it| it.1).sum::<u64>();
            while power(&wrong) >= power(&correct) {
                wrong.pop();
            }
            let found = median([correct.clone(), wrong].concat()).unwrap();
            prop_assert!(correct.iter().any(|it| it.0 <= found) && correct.iter().any(|it| it.0 >= found));
        }
    }
}
