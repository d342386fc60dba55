//! Measures nudra beside its peers on loopback, and holds the ratios against its targets.
//!
//! `rows` says what is measured, `servers` starts what it is measured on, `datasets` and
//! `subscribers` prepare the data, and `results` turns rounds into a table and a chart.

mod datasets;
mod measure;
mod options;
mod process;
mod results;
mod rig;
mod rows;
mod servers;
mod subscribers;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;

use options::Options;
use results::{Outcome, Results};
use rig::Rig;

fn main() -> Result<ExitCode> {
    let options = Options::from_command_line();
    let rows = rows::select(&options)?;
    let rig = Rig::new(options)?;
    let mut results = Results::new(rig.describe());
    for row in rows {
        eprintln!("{}: {}", row.name, row.about);
        let start = Instant::now();
        let others_before = process::others_cpu_seconds()?;
        let lines = (row.run)(&rig).map_err(|error| format!("{error:#}"));
        let others = process::others_cpu_seconds()? - others_before;
        let preparation = rig.preparation.take();
        let outcome = Outcome {
            row: row.name,
            lines,
            time: start.elapsed() - preparation,
            others_cores: others / start.elapsed().as_secs_f64(),
        };
        eprintln!("{outcome}");
        results.outcomes.push(outcome);
        results.save(&rig.out)?;
    }
    println!("{}", results.markdown());
    eprintln!("The results are in {}", rig.out.display());
    Ok(if results.all_hold() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
