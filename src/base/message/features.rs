//! The `supported-features` bit mask (TS 29.500 §6.6.2, TS 29.571 §5.2.2).

use std::fmt;

/// Features are numbered from 1. Those past 128 are dropped, as nudra supports none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u128);

impl Features {
    pub const fn of(numbers: &[u32]) -> Self {
        let mut mask = 0;
        let mut index = 0;
        while index < numbers.len() {
            mask |= 1 << (numbers[index] - 1);
            index += 1;
        }
        Self(mask)
    }

    /// The features that both we and the peer, whose hex mask is `offered`, support.
    pub fn negotiate(self, offered: &str) -> Self {
        let digits = offered.chars().filter_map(|digit| digit.to_digit(16));
        Self(self.0 & digits.fold(0, |mask, digit| mask << 4 | u128::from(digit)))
    }

    pub fn has(self, number: u32) -> bool {
        self.0 >> (number - 1) & 1 == 1
    }
}

impl fmt::Display for Features {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:X}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_of_any_width_is_read_from_its_last_digit() {
        let ours = Features::of(&[1, 7, 70]);
        assert_eq!(ours.negotiate(&"f".repeat(50)), ours);
        assert_eq!(ours.negotiate("42").to_string(), "40");
        assert_eq!(ours.negotiate("").to_string(), "0");
    }
}
