//! The offline import of a SIM vendor's file, on all cores.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use super::{Lines, count};
use crate::Rig;
use crate::datasets::text;
use crate::results::Bound::AtMost;
use crate::results::{Line, Series};
use crate::servers::CALL_TIMEOUT;
use crate::servers::nudra::Serve;
use crate::subscribers::card_keys;

/// What "the same heap" allows.
const HEAP_RATIO_MAX: f64 = 1.25;

pub fn cards(rig: &Rig) -> Lines {
    let sizes = [rig.options.size, rig.options.size / 10];
    let folder = rig.scratch()?;
    let files = sizes.map(|size| folder.path().join(format!("cards-{size}.csv")));
    rig.preparing(|| (0..2).try_for_each(|side| write_cards(&files[side], sizes[side])))?;
    let rounds: [_; 2] = rig.alternate(|side| {
        let data = rig.scratch()?;
        let start = Instant::now();
        let import = rig.command(&[
            "import",
            text(&files[side])?,
            "--data",
            text(data.path())?,
            "--profile",
            "default",
        ])?;
        let heap = import.watch_heap();
        import.finish()?;
        let figures = [start.elapsed().as_secs_f64(), heap.peak_mib()?];
        let nudra = Serve::new(rig, data.path()).start()?;
        nudra
            .target
            .call(&rig.population.auth(), sizes[side], CALL_TIMEOUT)?;
        Ok(figures)
    })?;
    let series = |figure: usize, unit| {
        [0, 1].map(|side| {
            Series::new(
                &count(sizes[side]),
                unit,
                rounds[side].iter().map(|round| round[figure]),
            )
        })
    };
    let [large_time, small_time] = series(0, "s");
    let [large_heap, small_heap] = series(1, "MiB");
    Ok(vec![
        Line::ratio(
            "import of ten times the cards, time",
            large_time,
            small_time,
        )
        .must(AtMost(12.0)),
        Line::ratio(
            "import of ten times the cards, heap",
            large_heap.clone(),
            small_heap,
        )
        .must(AtMost(HEAP_RATIO_MAX)),
        Line::figure("heap of the larger import", large_heap).must(AtMost(512.0)),
    ])
}

fn write_cards(file: &Path, cards: u64) -> Result<()> {
    let mut out = BufWriter::new(File::create(file)?);
    writeln!(out, "iccid,imsi,ki,opc")?;
    for number in 1..=cards {
        let [ki, opc] = card_keys(number);
        writeln!(out, "8900101{number:012},00101{number:010},{ki},{opc}")?;
    }
    Ok(out.into_inner()?.sync_all()?)
}
