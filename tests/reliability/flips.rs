//! One flipped bit anywhere in a cleanly stopped data directory.

use std::collections::BTreeMap;

use super::damage::{Sample, contents, documents};
use super::*;

const SHARDS: usize = 2;

type Files = [(PathBuf, Vec<u8>)];

/// A file, and a byte of it. Most bytes are unused zeros, so most seeds aim at the others.
fn choose_byte(files: &Files, rng: &mut fastrand::Rng) -> (usize, usize) {
    let aim = rng.u8(..4);
    loop {
        let file = rng.usize(..files.len());
        let (name, bytes) = &files[file];
        let Some(byte) = rng.choice(0..bytes.len()) else {
            continue;
        };
        let is_table = name.ends_with("data.mdb");
        let is_near_data = bytes[byte.saturating_sub(3)..=byte]
            .iter()
            .any(|&byte| byte != 0);
        let is_chosen = match aim {
            0 => true,
            1 => is_table && byte % 4096 < 160 && is_near_data,
            _ => is_table && is_near_data,
        };
        if is_chosen {
            return (file, byte);
        }
    }
}

/// Returns how many documents are refused. All others must be right.
fn read_back(sample: &Sample, server: &Server) -> usize {
    eventually("the scrub", || {
        server.metric("nudra_scrubs_total") >= SHARDS as f64
    });
    let sbi = server.sbi();
    let documents = sample
        .documents
        .iter()
        .filter(|(path, _)| !path.starts_with(RECORDS));
    let mut refused = 0;
    for group in Vec::from_iter(documents).chunks(64) {
        let reads = group
            .iter()
            .map(|(path, _)| sbi.request("GET", path).start());
        for (read, (path, body)) in Vec::from_iter(reads).into_iter().zip(group) {
            match read.wait() {
                answer if answer.status == 500 => refused += 1,
                answer => assert_eq!(answer.expect(200).json(), **body, "{path}"),
            }
        }
    }
    assert!(refused == 0 || server.metric("nudra_damaged") > 0.0);
    refused
}

/// Returns what the flip has led to.
fn try_out(sample: &Sample, sound_backup: &[u8]) -> &'static str {
    let dir = sample.dir();
    let is_sound = offline("verify", &dir).run().status.success();
    let file = sample.path("backup");
    let backup = offline("backup", &dir).arg(&file).arg("--force").run();
    match backup.status.success() {
        true => assert!(fs::read(&file).unwrap() == sound_backup),
        false => assert!(!is_sound && backup.status.code() == Some(1), "{backup}"),
    }
    let salvage = offline("export", &dir).arg("--skip-errors").run();
    let saved = documents(&salvage);
    match salvage.status.code() {
        Some(0) => assert!(saved == sample.documents),
        // A branch may lead to an earlier version of a page, which only the table's sum shows.
        Some(3) if salvage.stderr.contains("used twice") => {}
        Some(3) if salvage.stderr.contains("cannot be named") => {}
        Some(3) => assert!(!sample.lacking_in(&saved).is_empty() || !backup.status.success()),
        _ => drop(salvage.expect_failure("manifest")),
    }

    let mut server = match server().data_dir(&dir).try_start() {
        Ok(server) => server,
        Err(refusal) => {
            assert!(!is_sound);
            assert_eq!(refusal.status.code(), Some(1), "{refusal}");
            return "the start is refused";
        }
    };
    let refused = read_back(sample, &server);
    assert_eq!(is_sound, server.metric("nudra_damaged") == 0.0);
    // These make LMDB write, delete and take free pages.
    let sbi = server.sbi();
    let mut writes = vec![
        sbi.request("DELETE", format!("{RECORDS}/large")),
        set_sqn(&sbi, 77),
    ];
    writes.extend((0..4).map(|id| put_record(&sbi, id, vec![1; 3000])));
    for write in writes {
        let answer = write.send();
        assert!(
            answer.is_success() || !is_sound && answer.status == 500,
            "{answer}"
        );
    }
    assert!(server.terminate().code().is_some(), "{}", server.logs());
    server.restart();
    read_back(sample, &server);
    match (is_sound, refused) {
        (true, _) => "no harm",
        (false, 0) => "found, and all documents are served",
        (false, _) => "found, and some documents are refused",
    }
}

#[test]
fn no_flipped_bit_gives_a_wrong_document_a_wrong_backup_or_a_crash() {
    let sample = Sample::new(80, SHARDS);
    let files = contents(&sample.dir());
    let backup = offline("backup", &sample.dir()).arg(sample.path("backup"));
    backup.run().expect_success();
    let sound_backup = fs::read(sample.path("backup")).unwrap();
    let mut results = BTreeMap::<_, u64>::new();
    let first = load::size("NUDRA_FIRST_FLIP", 0);
    for seed in first..first + load::size("NUDRA_FLIPS", 12) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (damaged, byte) = choose_byte(&files, &mut rng);
        let bit = rng.u8(..8);
        println!(
            "{seed}: bit {bit} of byte {byte} of {}",
            files[damaged].0.display()
        );
        fs::remove_dir_all(sample.dir()).unwrap();
        let mut copy = files.clone();
        copy[damaged].1[byte] ^= 1 << bit;
        for (file, bytes) in copy {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, bytes).unwrap();
        }
        *results.entry(try_out(&sample, &sound_backup)).or_default() += 1;
    }
    println!("{results:#?}");
}
