//! The same work on ten times the data.

use std::time::Instant;

use anyhow::Result;
use nudra_load::{Limit, Plan, Step};

use super::{HEAP_MIB_MAX, Lines, count};
use crate::Rig;
use crate::datasets::Dataset;
use crate::measure::{Sample, compare_reads};
use crate::results::Bound::AtMost;
use crate::results::{Line, Series};
use crate::servers::nudra::Serve;

/// What the log holds, at most, when the server is killed.
const WRITES_BEFORE_KILL: u64 = 100_000;

/// The rounds of one read on a large and on a small dataset, each over all of its keys.
pub struct Tenfold {
    labels: [String; 2],
    samples: [Vec<Sample>; 2],
}

impl Tenfold {
    pub fn measure(
        rig: &Rig,
        small: u64,
        dataset: impl Fn(u64) -> Result<Dataset>,
        step: &Step,
    ) -> Result<Self> {
        let sizes = [10 * small, small];
        let datasets = [dataset(sizes[0])?, dataset(sizes[1])?];
        let servers = [
            Serve::new(rig, &datasets[0].dir).start()?,
            Serve::new(rig, &datasets[1].dir).start()?,
        ];
        let side = |side: usize| {
            (
                &*servers[side],
                servers[side].reads(step.clone(), sizes[side], rig.options.read_seconds),
            )
        };
        let samples = compare_reads(rig, [side(0), side(1)])?;
        servers.into_iter().try_for_each(|nudra| nudra.stop())?;
        Ok(Self {
            labels: sizes.map(count),
            samples,
        })
    }

    /// Of the large dataset, and of the small one.
    pub fn series(&self, figure: fn(&str, &[Sample]) -> Series) -> [Series; 2] {
        [0, 1].map(|side| figure(&self.labels[side], &self.samples[side]))
    }

    /// With the core saturated, the CPU time is the time that a request takes, without the
    /// network's share to flatten the ratio.
    pub fn cpu_ratio(&self, what: &str) -> Line {
        let [large, small] = self.series(Series::cpu);
        Line::ratio(what, large, small)
    }
}

pub fn get(rig: &Rig) -> Lines {
    let tenfold = Tenfold::measure(
        rig,
        rig.options.scale_from,
        |size| rig.subscribers(size),
        &rig.population.auth(),
    )?;
    let [heap, _] = tenfold.series(Series::heap);
    Ok(vec![
        tenfold
            .cpu_ratio("GET at ten times the subscribers, CPU")
            .must(AtMost(1.4))
            .aim(AtMost(1.15)),
        Line::figure("heap at ten times the subscribers", heap).must(AtMost(HEAP_MIB_MAX)),
    ])
}

/// Traffic influence data by SUPI, which one document has, and by a DNN that all have.
pub fn query(rig: &Rig) -> Lines {
    const COLLECTION: &str = "/nudr-dr/v2/application-data/influenceData";
    let supi = rig.population.supi();
    let document = format!(
        r#"{{"afAppId":"app-$hash","dnn":"internet","snssai":{{"sst":1}},"supi":"{supi}"}}"#
    );
    let put = Step::new(
        "influence data",
        "PUT",
        format!("{COLLECTION}/$hash"),
        &[201],
    )
    .body("application/json", document);
    let query = Step::get("query", format!("{COLLECTION}?dnns=internet&supis={supi}"))
        .answer_holds("app-$hash");
    let dataset = |size| rig.filled("influence", None, put.clone(), size);
    let tenfold = Tenfold::measure(rig, rig.options.size / 10, dataset, &query)?;
    Ok(vec![
        tenfold
            .cpu_ratio("filtered query over ten times the data, CPU")
            .must(AtMost(2.0)),
    ])
}

/// From the new process's start to its first right answer, after the same writes on both sides.
pub fn restart(rig: &Rig) -> Lines {
    let sizes = [10 * rig.options.scale_from, rig.options.scale_from];
    let datasets = [rig.subscribers(sizes[0])?, rig.subscribers(sizes[1])?];
    let [large, small] = rig.alternate(|side| {
        let serve = Serve::new(rig, &datasets[side].dir);
        let mut nudra = serve.start()?;
        let patches = nudra.writes(
            rig.population.sqn_patch(),
            sizes[side],
            rig.options.write_seconds,
        );
        nudra.measure(&Plan {
            limit: Limit::Flows(WRITES_BEFORE_KILL),
            ..patches
        })?;
        nudra.server.process.kill();
        let start = Instant::now();
        let nudra = serve.start()?;
        nudra.fetch(&rig.population.auth())?;
        let time = start.elapsed();
        nudra.stop()?;
        Ok(time.as_secs_f64() * 1e3)
    })?;
    let large = Series::new(&count(sizes[0]), "ms", large);
    let small = Series::new(&count(sizes[1]), "ms", small);
    Ok(vec![
        Line::ratio(
            "start after `kill -9` at ten times the subscribers",
            large,
            small,
        )
        .must(AtMost(1.5))
        .aim(AtMost(1.0)),
    ])
}
