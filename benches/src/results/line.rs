//! One line of the table: a figure, or the ratio of two, against its targets.

use std::fmt::{self, Display};

use serde_json::{Value, json};

use crate::measure::Sample;

/// One value a round.
#[derive(Clone)]
pub struct Series {
    label: String,
    unit: &'static str,
    values: Vec<f64>,
}

impl Series {
    pub fn new(label: &str, unit: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        Self {
            label: label.into(),
            unit,
            values: values.into_iter().collect(),
        }
    }

    pub fn cpu(label: &str, samples: &[Sample]) -> Self {
        Self::new(label, "µs", samples.iter().map(|sample| sample.cpu_us))
    }

    pub fn rate(label: &str, samples: &[Sample]) -> Self {
        Self::new(label, "/s", samples.iter().map(|sample| sample.rate))
    }

    pub fn heap(label: &str, samples: &[Sample]) -> Self {
        Self::new(label, "MiB", samples.iter().map(|sample| sample.heap_mib))
    }

    pub fn latency(label: &str, samples: &[Sample], quantile: f64) -> Self {
        Self::new(
            label,
            "µs",
            samples.iter().map(|sample| sample.latency_us(quantile)),
        )
    }

    fn to_json(&self) -> Value {
        json!({"label": self.label, "unit": self.unit, "median": median(&self.values), "rounds": self.values})
    }

    /// The unit to print in, and how many of the series' own units it holds.
    fn printed_unit(&self) -> (&'static str, f64) {
        match self.unit {
            "µs" if median(&self.values) >= 1e3 => ("ms", 1e3),
            unit => (unit, 1.0),
        }
    }

    fn number(&self, value: f64) -> String {
        three_digits(value / self.printed_unit().1)
    }

    fn quantity(&self, value: f64) -> String {
        let (unit, _) = self.printed_unit();
        let space = if matches!(unit, "" | "×" | "/s" | "%") {
            ""
        } else {
            " "
        };
        format!("{}{space}{unit}", self.number(value))
    }

    /// The median, and the range of the rounds.
    pub fn spread(&self) -> String {
        let extreme = |pick: fn(f64, f64) -> f64| {
            self.number(self.values.iter().copied().fold(f64::NAN, pick))
        };
        let median = self.quantity(median(&self.values));
        match self.values.len() {
            1 => median,
            _ => format!("{median} ({} to {})", extreme(f64::min), extreme(f64::max)),
        }
    }
}

impl Display for Series {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{}: {}",
            self.label,
            self.quantity(median(&self.values))
        )
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

impl Bound {
    fn holds(self, value: f64) -> bool {
        value.is_finite()
            && match self {
                Self::AtMost(bound) => value <= bound,
                Self::AtLeast(bound) => value >= bound,
            }
    }
}

pub struct Line {
    pub what: String,
    /// What the result was formed from, if not measured directly.
    pub sides: Vec<Series>,
    pub result: Series,
    pub must: Option<Bound>,
    pub aim: Option<Bound>,
}

impl Line {
    pub fn figure(what: &str, result: Series) -> Self {
        Self {
            what: what.into(),
            sides: Vec::new(),
            result,
            must: None,
            aim: None,
        }
    }

    /// Each round's two values are divided, since they were taken side by side.
    pub fn ratio(what: &str, ours: Series, reference: Series) -> Self {
        Self::paired(what, "×", [ours, reference], |ours, reference| {
            ours / reference
        })
    }

    pub fn difference(what: &str, ours: Series, reference: Series) -> Self {
        Self::paired(what, ours.unit, [ours, reference], |ours, reference| {
            ours - reference
        })
    }

    fn paired(
        what: &str,
        unit: &'static str,
        sides: [Series; 2],
        combine: fn(f64, f64) -> f64,
    ) -> Self {
        let values = sides[0]
            .values
            .iter()
            .zip(&sides[1].values)
            .map(|(&a, &b)| combine(a, b));
        let result = Series::new("", unit, values);
        Self {
            sides: sides.into(),
            ..Self::figure(what, result)
        }
    }

    pub fn must(self, bound: Bound) -> Self {
        Self {
            must: Some(bound),
            ..self
        }
    }

    pub fn aim(self, bound: Bound) -> Self {
        Self {
            aim: Some(bound),
            ..self
        }
    }

    fn meets(&self, bound: Option<Bound>) -> Option<bool> {
        bound.map(|bound| bound.holds(median(&self.result.values)))
    }

    pub fn misses_must(&self) -> bool {
        self.meets(self.must) == Some(false)
    }

    /// A bound, and whether the median keeps it.
    pub fn verdict(&self, bound: Option<Bound>) -> String {
        let (sign, value) = match bound {
            None => return String::new(),
            Some(Bound::AtMost(value)) => ('≤', value),
            Some(Bound::AtLeast(value)) => ('≥', value),
        };
        let verdict = if self.meets(bound) == Some(true) {
            "met"
        } else {
            "**missed**"
        };
        format!("{sign} {} {verdict}", self.result.quantity(value))
    }

    pub fn to_json(&self) -> Value {
        let bound = |bound: Option<Bound>| match bound {
            None => Value::Null,
            Some(Bound::AtMost(value)) => json!({"at_most": value, "met": self.meets(bound)}),
            Some(Bound::AtLeast(value)) => json!({"at_least": value, "met": self.meets(bound)}),
        };
        json!({
            "what": self.what,
            "sides": self.sides.iter().map(Series::to_json).collect::<Vec<_>>(),
            "result": self.result.to_json(),
            "must": bound(self.must),
            "aim": bound(self.aim),
        })
    }
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

pub fn three_digits(value: f64) -> String {
    let size = value.abs();
    let (scaled, suffix) = match size {
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "K"),
        _ => (value, ""),
    };
    let decimals = [100.0, 10.0, 1.0]
        .iter()
        .take_while(|&&limit| scaled.abs() < limit)
        .count();
    let text = format!("{scaled:.decimals$}");
    let text = if decimals > 0 {
        text.trim_end_matches('0').trim_end_matches('.')
    } else {
        &text
    };
    format!("{text}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ratio(ours: [f64; 3], reference: [f64; 3]) -> Line {
        Line::ratio(
            "",
            Series::new("a", "µs", ours),
            Series::new("b", "µs", reference),
        )
    }

    #[test]
    fn the_median_of_each_rounds_ratio_is_judged() {
        let line = ratio([1.0, 9.0, 4.0], [2.0, 10.0, 2.0])
            .must(Bound::AtMost(0.8))
            .aim(Bound::AtLeast(0.9));
        assert_eq!(line.result.spread(), "0.9× (0.5 to 2)");
        assert_eq!(line.verdict(line.must), "≤ 0.8× **missed**");
        assert_eq!(line.verdict(line.aim), "≥ 0.9× met");
        assert!(line.misses_must());
        assert_eq!(
            line.to_json()["must"],
            json!({"at_most": 0.8, "met": false})
        );
    }

    #[test]
    fn a_reference_that_measured_nothing_meets_no_bound() {
        assert!(
            ratio([1.0; 3], [0.0; 3])
                .must(Bound::AtLeast(0.5))
                .misses_must()
        );
    }

    #[test]
    fn figures_keep_three_digits() {
        let figures = [
            0.0, 0.8124, 2.004, 12.34, 100.0, 4321.0, 123_456.0, 2.5e6, -1.5,
        ]
        .map(three_digits);
        assert_eq!(
            figures,
            [
                "0", "0.812", "2", "12.3", "100", "4321", "123K", "2.5M", "-1.5"
            ]
        );
        let latencies = Series::new("", "µs", [900.0, 16_200.0, 20_000.0]);
        assert_eq!(latencies.spread(), "16.2 ms (0.9 to 20)");
        assert_eq!(median(&[4.0, 1.0, 2.0, 9.0]), 3.0);
    }
}
