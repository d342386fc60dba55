//! Which subscriber or record each flow is about.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

/// A prime above the largest count, so that multiplying by it permutes the keys.
const STRIDE: u128 = 1_000_000_000_039;
/// What the ten digits of an MSIN can number.
const KEY_MAX: u64 = 9_999_999_999;

#[derive(Clone, Debug)]
pub enum Keys {
    Uniform(RangeInclusive<u64>),
    /// The key of rank `r` is drawn in proportion to `1 / r^exponent`. Ranks are scattered over
    /// the range, since busy subscribers are not neighbours.
    Zipf(RangeInclusive<u64>, f64),
    /// In order, and round again.
    Sequential(RangeInclusive<u64>),
}

pub(crate) struct KeySource {
    first: u64,
    count: u64,
    order: Order,
    random: SmallRng,
}

enum Order {
    Uniform,
    Zipf(Zipf<f64>),
    Sequential,
}

impl KeySource {
    pub fn new(keys: &Keys, seed: u64) -> Result<Self> {
        let (Keys::Uniform(range) | Keys::Zipf(range, _) | Keys::Sequential(range)) = keys;
        ensure!(!range.is_empty(), "the range of keys is empty");
        ensure!(*range.end() <= KEY_MAX, "a key has at most ten digits");
        let count = range.end() - range.start() + 1;
        let order = match keys {
            Keys::Uniform(_) => Order::Uniform,
            Keys::Sequential(_) => Order::Sequential,
            Keys::Zipf(_, exponent) => {
                Order::Zipf(Zipf::new(count as f64, *exponent).context("unusable Zipf exponent")?)
            }
        };
        Ok(Self {
            first: *range.start(),
            count,
            order,
            random: SmallRng::seed_from_u64(seed),
        })
    }

    /// The key of the run's flow number `number`.
    pub fn key(&mut self, number: u64) -> u64 {
        self.first
            + match &self.order {
                Order::Uniform => self.random.random_range(0..self.count),
                Order::Sequential => number % self.count,
                Order::Zipf(zipf) => {
                    let rank = self.random.sample(zipf) as u128;
                    (rank * STRIDE % u128::from(self.count)) as u64
                }
            }
    }

    pub fn below(&mut self, bound: u32) -> u32 {
        self.random.random_range(0..bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often each of the keys 101 to 200 comes up.
    fn counts(keys: &Keys, draws: u64) -> Vec<u64> {
        let mut source = KeySource::new(keys, 7).unwrap();
        let mut counts = vec![0; 100];
        (0..draws).for_each(|number| counts[source.key(number) as usize - 101] += 1);
        counts
    }

    #[test]
    fn uniform_keys_are_equally_likely() {
        let counts = counts(&Keys::Uniform(101..=200), 100_000);
        assert!(
            counts.iter().all(|count| (850..1150).contains(count)),
            "{counts:?}"
        );
    }

    #[test]
    fn zipf_keys_follow_their_rank_and_reach_every_key() {
        let mut counts = counts(&Keys::Zipf(101..=200, 1.0), 200_000);
        assert!(!counts.is_sorted_by(|a, b| a >= b));
        counts.sort_by(|a, b| b.cmp(a));
        let harmonic: f64 = (1..=100).map(|rank| 1.0 / f64::from(rank)).sum();
        for rank in [1, 2, 10, 100] {
            let expected = 200_000.0 / harmonic / rank as f64;
            let found = counts[rank - 1] as f64;
            assert!(
                (found / expected - 1.0).abs() < 0.15,
                "rank {rank}: {found}"
            );
        }
    }

    #[test]
    fn sequential_keys_come_once_a_pass() {
        assert_eq!(counts(&Keys::Sequential(101..=200), 200), [2; 100]);
    }

    #[test]
    fn unusable_keys_are_refused() {
        for keys in [
            Keys::Uniform(RangeInclusive::new(1, 0)),
            Keys::Uniform(1..=KEY_MAX + 1),
            Keys::Zipf(1..=10, -1.0),
        ] {
            assert!(KeySource::new(&keys, 0).is_err(), "{keys:?}");
        }
    }
}
