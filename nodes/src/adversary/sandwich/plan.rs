//! The arithmetic of a sandwich: around a swap that is known, and around one that must be guessed.

use std::collections::VecDeque;

use amp::app::market::{Swap, quote};

/// The swaps from which the next is guessed.
const REMEMBERED: usize = 128;

/// What a sandwich does: it sells `front`, and afterwards sells back all that this has `bought`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub sells_coins: bool,
    pub front: u64,
    pub bought: u64,
    /// Those of the two trades.
    pub fees: [u64; 2],
}

/// The pool's coins and tokens.
#[derive(Clone, Copy)]
pub struct Pool(pub [u64; 2]);

impl Pool {
    /// What it would pay.
    pub fn quote(self, sells_coins: bool, amount: u64) -> u64 {
        quote(amount, self.0[usize::from(!sells_coins)], self.0[usize::from(sells_coins)])
    }

    fn trade(&mut self, sells_coins: bool, amount: u64) -> u64 {
        let out = self.quote(sells_coins, amount);
        let sold = &mut self.0[usize::from(!sells_coins)];
        *sold += amount.min(*sold);
        self.0[usize::from(sells_coins)] -= out;
        out
    }

    /// The largest trade ahead of `swap` that still lets it succeed.
    pub fn plan_around(self, swap: Swap, fees: [u64; 2]) -> Plan {
        let Swap { sells_coins, amount, min_out } = swap;
        let (mut front, mut too_much) = (0, self.0[usize::from(!sells_coins)]);
        while front + 1 < too_much {
            let (middle, mut after) = (front.midpoint(too_much), self);
            after.trade(sells_coins, middle);
            if after.quote(sells_coins, amount) >= min_out {
                front = middle
            } else {
                too_much = middle
            }
        }
        Plan { sells_coins, front, bought: self.quote(sells_coins, front), fees }
    }

    /// What `plan` gains if `swap` runs between its trades.
    pub fn profit(mut self, plan: Plan, swap: Swap) -> f64 {
        self.trade(plan.sells_coins, plan.front);
        if self.quote(swap.sells_coins, swap.amount) >= swap.min_out {
            self.trade(swap.sells_coins, swap.amount);
        }
        let spent: f64 = [plan.front, plan.fees[0], plan.fees[1]].iter().map(|it| *it as f64).sum();
        self.quote(!plan.sells_coins, plan.bought) as f64 - spent
    }
}

/// A swap that has been opened, in terms that outlast a change of the price.
#[derive(Clone, Copy)]
struct Habit {
    sells_coins: bool,
    amount: u64,
    /// The share of its quote that it insisted on.
    strictness: f64,
    fee: u64,
}

impl Habit {
    /// What is assumed before anything is known: a hundredth of the pool, and of slippage.
    const USUAL: Self = Self { sells_coins: true, amount: 10_000_000, strictness: 0.99, fee: 1000 };

    fn at(self, pool: Pool) -> Swap {
        let Self { sells_coins, amount, strictness, .. } = self;
        Swap {
            sells_coins,
            amount,
            min_out: (pool.quote(sells_coins, amount) as f64 * strictness) as u64,
        }
    }
}

/// What the victim's latest swaps were, which everyone learns once they have run.
#[derive(Default)]
pub struct Habits(VecDeque<Habit>);

impl Habits {
    /// `pool` is as it was before the swap.
    pub fn learn(&mut self, Swap { sells_coins, amount, min_out }: Swap, fee: u64, pool: Pool) {
        let strictness = (min_out as f64 / pool.quote(sells_coins, amount).max(1) as f64).min(1.0);
        self.0.truncate(REMEMBERED - 1);
        self.0.push_front(Habit { sells_coins, amount, strictness, fee });
    }

    /// The largest sandwich in one direction that any swap so far would have survived, with fees
    /// above and below all of theirs. So it needs to guess nothing but the direction.
    pub fn bracket(&self, sells_coins: bool, pool: Pool) -> Option<Plan> {
        let habits = || self.0.iter().copied().chain(self.0.is_empty().then_some(Habit::USUAL));
        let fees = [habits().map(|it| it.fee).max()?.saturating_add(1), 0];
        let around = |it: Habit| pool.plan_around(Habit { sells_coins, ..it }.at(pool), fees);
        habits().map(around).min_by_key(|plan| plan.front)
    }

    /// The bracket that would have paid on the swaps so far by more than twice the standard error,
    /// if either would have. A bet with no such edge loses the pool's fee on average.
    pub fn best_bet(&self, pool: Pool) -> Option<Plan> {
        let has_edge = |plan: &Plan| {
            let profits: Vec<f64> =
                self.0.iter().map(|it| pool.profit(*plan, it.at(pool))).collect();
            let count = profits.len() as f64;
            let mean = profits.iter().sum::<f64>() / count;
            let squares: f64 = profits.iter().map(|it| (it - mean).powi(2)).sum();
            count > 1.0 && mean > 2.0 * (squares / (count - 1.0) / count).sqrt()
        };
        [true, false].into_iter().filter_map(|side| self.bracket(side, pool)).find(has_edge)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: Pool = Pool([1_000_000_000; 2]);

    fn swap(sells_coins: bool) -> Swap {
        Habit { sells_coins, ..Habit::USUAL }.at(POOL)
    }

    fn habits(sides: impl Iterator<Item = bool>) -> Habits {
        let mut habits = Habits::default();
        sides.zip(1..).for_each(|(side, fee)| habits.learn(swap(side), fee, POOL));
        habits
    }

    #[test]
    fn the_front_run_leaves_the_victim_its_limit_and_no_more() {
        let (swap, plan) = (swap(true), POOL.plan_around(swap(true), [0, 0]));
        let left = |front| {
            let mut pool = POOL;
            pool.trade(true, front);
            pool.quote(true, swap.amount)
        };
        assert!(left(plan.front) >= swap.min_out && left(plan.front + 1) < swap.min_out);
        assert!(POOL.profit(plan, swap) > 0.0);
    }

    #[test]
    fn a_wrong_guess_loses_more_than_a_right_one_gains() {
        let plan = Habits::default().bracket(true, POOL).unwrap();
        let (gain, loss) = (POOL.profit(plan, swap(true)), -POOL.profit(plan, swap(false)));
        assert!(0.0 < gain && gain < loss, "{gain} and {loss}");
    }

    #[test]
    fn it_bets_against_a_victim_with_a_habit_and_not_against_one_without() {
        let bet = habits((0..20).map(|it| it == 0)).best_bet(POOL).unwrap();
        assert_eq!((bet.sells_coins, bet.fees), (false, [21, 0]));
        assert_eq!(habits((0..20).map(|it| it % 2 == 0)).best_bet(POOL), None);
    }
}
