use nudra_testkit::load::Step;

use super::*;

const WRITERS: usize = 4;
const SAMPLES: u32 = 60;
const TURNS_PER_CONNECTION: u32 = 200;
/// Each client makes one write and four reads in this time, if the machine keeps up.
const TURN: Duration = Duration::from_millis(20);

#[test]
fn heap_log_and_descriptors_stay_flat_under_mixed_load() {
    let duration = Duration::from_secs(load::size("NUDRA_SOAK_SECONDS", 9));
    let mut server = server().args(["--overlay-bytes", "2MiB"]).start();
    let ledger = &Ledger::prepare(&server.endpoints(), WRITERS);
    let clients = (0..WRITERS).map(|writer| -> Step {
        let mut endpoints = server.endpoints().another();
        let mut turns = 0;
        Box::new(move || {
            let began = Instant::now();
            turns += 1;
            if turns % TURNS_PER_CONNECTION == 0 {
                endpoints = endpoints.another();
            }
            ledger.write(writer, &endpoints);
            let sbi = &endpoints.sbi;
            sqn(sbi);
            load::imported_mark(sbi, 1000);
            sbi.get(path(999, AMF)).expect(404);
            let filter = json!({"op": "GT", "tag": "generation", "value": "5"});
            sbi.request("GET", RECORDS)
                .query("filter", filter)
                .send()
                .expect_success();
            thread::sleep(TURN.saturating_sub(began.elapsed()));
        })
    });
    let sample = |_| {
        thread::sleep(duration / SAMPLES);
        let logs = files_below(server.data_dir()).into_iter().filter(|file| {
            let name = file.file_name().unwrap().to_string_lossy();
            name.starts_with("log-") || name.starts_with("spare-")
        });
        let log_bytes: u64 = logs
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum();
        [
            memory_mib(&server, "RssAnon"),
            log_bytes as f64 / f64::from(1 << 20),
            descriptors(&server) as f64,
        ]
    };
    let samples: Vec<_> = repeat_during(clients, || {
        eventually("the first checkpoints", || {
            server.metric(CHECKPOINTS) >= 4.0
        });
        (0..SAMPLES).map(sample).collect()
    });

    for (column, (name, slack)) in [("heap, MiB", 16.0), ("log, MiB", 4.0), ("descriptors", 8.0)]
        .into_iter()
        .enumerate()
    {
        let peak = |part: &[[f64; 3]]| part.iter().map(|sample| sample[column]).fold(0.0, f64::max);
        let peaks = Vec::from_iter(samples.chunks(samples.len() / 6).map(peak));
        println!("{name}, the peak of each sixth of the run: {peaks:.1?}");
        assert!(peaks[5] <= peaks[0].max(peaks[1]) + slack, "{name} grew");
    }
    ledger.audit(&server.sbi());
    println!(
        "{} writes, {} callbacks, {} checkpoints",
        ledger.acknowledged(),
        ledger.audit_callbacks(),
        server.metric(CHECKPOINTS)
    );
    assert!(server.terminate().success());
    verify(server.data_dir());
}
