//! The table of results, as Markdown and as JSON, and the chart.

pub mod chart;
mod line;

use std::fmt::{self, Display};
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

pub use line::{Bound, Line, Series, median, three_digits};

/// Other work above this delays both sides alike, which drives ratios of latencies towards one.
const OTHERS_CORES_MAX: f64 = 0.15;

pub struct Outcome {
    pub row: &'static str,
    /// Or why the row has no result.
    pub lines: Result<Vec<Line>, String>,
    /// Without the preparation of data.
    pub time: Duration,
    /// How many cores other processes kept busy meanwhile.
    pub others_cores: f64,
}

impl Outcome {
    fn disturbance(&self) -> Option<String> {
        let cores = self.others_cores;
        (cores > OTHERS_CORES_MAX)
            .then(|| format!("**disturbed**: other processes used {cores:.1} cores"))
    }

    fn cells(line: &Line) -> [String; 5] {
        let sides: Vec<String> = line.sides.iter().map(Series::to_string).collect();
        [
            line.what.clone(),
            sides.join("; "),
            line.result.spread(),
            line.verdict(line.must),
            line.verdict(line.aim),
        ]
    }

    fn to_json(&self) -> Value {
        json!({
            "row": self.row,
            "seconds": self.time.as_secs_f64(),
            "others_cores": self.others_cores,
            "error": self.lines.as_ref().err(),
            "lines": self.lines.iter().flatten().map(Line::to_json).collect::<Vec<_>>(),
        })
    }
}

/// For following a run.
impl Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for line in self.lines.iter().flatten() {
            let cells = Self::cells(line)
                .into_iter()
                .filter(|cell| !cell.is_empty());
            writeln!(out, "  {}", cells.collect::<Vec<_>>().join(" | "))?;
        }
        if let Some(warning) = self.disturbance() {
            writeln!(out, "  {warning}")?;
        }
        match &self.lines {
            Ok(_) => write!(out, "  took {:.0?}", self.time),
            Err(error) => write!(out, "  failed: {error}"),
        }
    }
}

pub struct Results {
    setting: String,
    pub outcomes: Vec<Outcome>,
}

impl Results {
    pub fn new(setting: String) -> Self {
        Self {
            setting,
            outcomes: Vec::new(),
        }
    }

    pub fn all_hold(&self) -> bool {
        let holds = |outcome: &Outcome| {
            outcome
                .lines
                .as_ref()
                .is_ok_and(|lines| !lines.iter().any(Line::misses_must))
        };
        self.outcomes.iter().all(holds)
    }

    pub fn markdown(&self) -> String {
        let mut text = format!(
            "{}\n\n| row | what | medians | result (range of rounds) | must | aim |\n|---|---|---|---|---|---|\n",
            self.setting
        );
        for outcome @ Outcome { row, lines, .. } in &self.outcomes {
            if let Some(warning) = outcome.disturbance() {
                text += &format!("| `{row}` | {warning} | | | | |\n");
            }
            for line in lines.iter().flatten() {
                text += &format!("| `{row}` | {} |\n", Outcome::cells(line).join(" | "));
            }
            if let Err(error) = lines {
                let cause = error.lines().next().unwrap_or_default().replace('|', "/");
                text += &format!("| `{row}` | **failed**: {cause} | | | | |\n");
            }
        }
        text
    }

    pub fn save(&self, out: &Path) -> Result<()> {
        let rows: Vec<Value> = self.outcomes.iter().map(Outcome::to_json).collect();
        fs::write(
            out.join("results.json"),
            format!("{:#}\n", json!({"setting": self.setting, "rows": rows})),
        )?;
        Ok(fs::write(out.join("results.md"), self.markdown())?)
    }
}
