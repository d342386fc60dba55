//! Damaged data directories: what is still served, what is found, and what can be saved.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;

use nudra_testkit::{Outcome, TempDir};

use super::shim::Faults;
use super::*;

const PAGE_BYTES: usize = 4096;

/// By path.
pub type Documents = BTreeMap<String, Value>;

/// A cleanly stopped data directory, with free pages and a value that has pages of its own.
pub struct Sample {
    scratch: TempDir,
    pub documents: Documents,
}

impl Sample {
    pub fn new(subscribers: u64, shards: usize) -> Self {
        let scratch = temp_dir();
        let dir = scratch.path().join("data");
        for count in [subscribers / 2, subscribers] {
            let generate = Program::new(binary()).args(["generate", &count.to_string()]);
            offline("import", &dir)
                .args(["-", "--shards", &shards.to_string()])
                .stdin(generate.run().stdout)
                .run()
                .expect_success();
        }
        let mut server = server().data_dir(&dir).start();
        let block = Vec::from_iter((0..6000u32).map(|number| (number % 251) as u8));
        put_record(&server.sbi(), "large", block).send().expect(201);
        set_sqn(&server.sbi(), 77).send().expect(204);
        assert!(server.terminate().success());
        let documents = documents(&offline("export", &dir).run().expect_success());
        Self { scratch, documents }
    }

    pub fn dir(&self) -> PathBuf {
        self.path("data")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn table(&self) -> PathBuf {
        self.dir().join("shard-000/data.mdb")
    }

    /// Changes every copy of `needle` in the table, since free pages hold earlier ones.
    fn change(&self, needle: &[u8], change: impl Fn(&mut [u8], usize)) {
        let mut bytes = fs::read(self.table()).unwrap();
        let places = Vec::from_iter(memchr::memmem::find_iter(&bytes, needle));
        assert!(!places.is_empty());
        places
            .into_iter()
            .for_each(|place| change(&mut bytes, place));
        fs::write(self.table(), bytes).unwrap();
    }

    /// Demands that a salvage holds only right documents, and returns the paths of those it lacks.
    #[track_caller]
    pub fn lacking_in(&self, saved: &Documents) -> Vec<&str> {
        for (path, body) in saved {
            assert_eq!(Some(body), self.documents.get(path), "{path}");
        }
        let paths = self.documents.keys().map(String::as_str);
        paths.filter(|path| !saved.contains_key(*path)).collect()
    }

    /// Salvages it in all four ways, which must agree. Returns what they lack, and what they say.
    fn salvage(&self) -> (Vec<&str>, String) {
        let mut results = Vec::new();
        let mut salvage = |name: &str, command: &dyn Fn(&str) -> Program| {
            let file = self.path(name);
            command("export").run().expect_failure("--skip-errors");
            command("backup")
                .arg(&file)
                .run()
                .expect_failure("--skip-errors");
            assert!(!file.exists());
            let export = command("export").arg("--skip-errors").run();
            let backup = command("backup").arg(&file).arg("--skip-errors").run();
            let check = Program::new(binary()).arg("verify").arg(&file).run();
            for outcome in [&export, &backup, &check] {
                assert_eq!(outcome.status.code(), Some(3), "{outcome}");
                assert_eq!(losses(outcome), losses(&export));
            }
            let restored = self.path(&format!("restored {name}"));
            let restore = offline("restore", &restored).arg(&file).run();
            assert!(restore.expect_success().stderr.contains("damaged"));
            verify(&restored);
            assert!(documents(&offline("export", &restored).run()) == documents(&export));
            results.push((self.lacking_in(&documents(&export)), losses(&export)));
        };
        let before = contents(&self.dir());
        salvage("offline", &|command| offline(command, &self.dir()));
        assert!(contents(&self.dir()) == before);
        let server = server().data_dir(self.dir()).start();
        let origin = server.admin().origin();
        salvage("live", &|command| {
            Program::new(binary()).args([command, "--admin", &origin])
        });
        assert_eq!(server.metric("nudra_last_backup_timestamp_seconds"), 0.0);
        assert_eq!(results[0], results[1]);
        results.remove(0)
    }
}

pub fn documents(export: &Outcome) -> Documents {
    let lines = export.json_lines().into_iter();
    lines
        .map(|line| (line["path"].as_str().unwrap().into(), line["body"].clone()))
        .collect()
}

fn losses(outcome: &Outcome) -> String {
    let lines = outcome.stderr.lines();
    Vec::from_iter(lines.filter(|line| line.starts_with("lost: "))).join("\n")
}

pub fn contents(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let with_bytes = |file: PathBuf| (file.clone(), fs::read(file).unwrap());
    files_below(dir).into_iter().map(with_bytes).collect()
}

fn word(bytes: &[u8], offset: usize) -> usize {
    u64::from_le_bytes(bytes[offset..][..8].try_into().unwrap()) as usize
}

#[test]
fn one_damaged_key_or_value_fails_alone_and_is_named() {
    for (offset, mask) in [(8, 0x40), (5, 0x01), (20, 0x04)] {
        let sample = Sample::new(300, 1);
        let victim = path(150, AUTHENTICATION);
        sample.change(&load::stored_key(150), |bytes, key| {
            bytes[key + offset] ^= mask
        });
        offline("verify", &sample.dir())
            .run()
            .expect_failure(&victim);
        let (lacking, said) = sample.salvage();
        assert_eq!(lacking, [&victim]);
        assert!(
            said.contains(&victim) && said.lines().count() == 1,
            "{said}"
        );

        let server = server().data_dir(sample.dir()).start();
        server.wait_for_log("the shard is damaged");
        eventually("a scrub", || server.metric("nudra_scrubs_total") > 0.0);
        assert_eq!(server.metric("nudra_damaged"), 1.0);
        server.sbi().get(&victim).expect(500);
        server.sbi().get(path(300, AUTHENTICATION)).expect(200);
        set_sqn(&server.sbi(), 78).send().expect(204);
        server.admin().get("/readyz").expect(200);
    }
}

#[test]
fn a_zeroed_page_costs_only_the_range_that_is_named() {
    let sample = Sample::new(300, 1);
    sample.change(&load::stored_key(150), |bytes, key| {
        let page = &mut bytes[key - key % PAGE_BYTES..][..PAGE_BYTES];
        let is_leaf = page[10] == 2;
        page.iter_mut()
            .filter(|_| is_leaf)
            .for_each(|byte| *byte = 0);
    });
    let (lacking, said) = sample.salvage();
    let numbers = (1..=300).filter(|&number| lacking.contains(&&*path(number, AUTHENTICATION)));
    let numbers = Vec::from_iter(numbers);
    assert!(numbers.len() == lacking.len() && numbers.contains(&150) && numbers.len() < 100);
    let [first, after] =
        [numbers[0], numbers[0] + numbers.len()].map(|number| path(number, AUTHENTICATION));
    assert!(
        said.contains(&format!("from {first} to before {after}")),
        "{said}"
    );
}

#[test]
fn a_zeroed_branch_costs_nothing_and_a_zeroed_leaf_below_it_is_noticed() {
    let sample = Sample::new(300, 1);
    let zero = |bytes: &mut [u8], kind: u8| {
        let is_of_keys =
            |page: &[u8]| memchr::memmem::find(page, &load::stored_key(150)[..6]).is_some();
        let pages = bytes
            .chunks_mut(PAGE_BYTES)
            .filter(|page| page[10] == kind && is_of_keys(page));
        assert!(pages.map(|page| page.fill(0)).count() > 0);
    };
    let mut bytes = fs::read(sample.table()).unwrap();
    zero(&mut bytes, 1);
    fs::write(sample.table(), &bytes).unwrap();
    offline("verify", &sample.dir())
        .run()
        .expect_failure("damaged");
    let export = offline("export", &sample.dir()).run().expect_success();
    assert!(documents(&export) == sample.documents);

    sample.change(&load::stored_key(150), |bytes, key| {
        bytes[key - key % PAGE_BYTES..][..PAGE_BYTES].fill(0);
    });
    let (lacking, said) = sample.salvage();
    assert!(lacking.contains(&&*path(150, AUTHENTICATION)) && lacking.len() < 100);
    assert!(said.contains("authentication subscriptions"), "{said}");
}

#[test]
fn a_damaged_header_is_named_and_costs_a_salvage_nothing() {
    let sample = Sample::new(300, 1);
    let intact = fs::read(sample.table()).unwrap();
    let header = std::cmp::max_by_key(0, PAGE_BYTES, |&header| word(&intact, header + 144));
    // LMDB's magic number, and the page that names the spaces.
    for offset in [16, 131] {
        let mut bytes = intact.clone();
        bytes[header + offset] ^= 1;
        fs::write(sample.table(), bytes).unwrap();
        let refusal = server().data_dir(sample.dir()).try_start().err().unwrap();
        assert!(
            offset != 16 || refusal.stderr.contains("header"),
            "{refusal}"
        );
        let export = offline("export", &sample.dir()).arg("--skip-errors").run();
        assert!(documents(&export.expect_success()) == sample.documents);
    }
}

#[test]
fn a_card_whose_subscriber_has_lost_its_service_gets_a_note() {
    let scratch = temp_dir();
    let dir = scratch.path().join("data");
    let cards = format!(
        "imsi,ki,opc\n001010000000001,{0},{0}\n",
        "0123456789abcdef".repeat(2)
    );
    let import = |profile: &[&str]| {
        let command = offline("import", &dir)
            .arg("-")
            .args(profile)
            .stdin(&*cards);
        command.run().expect_success().stderr.contains("no sm-data")
    };
    assert!(!import(&[]) && !import(&[]));
    let mut server = server().data_dir(&dir).start();
    let sm_data = path(1, "default/provisioned-data/sm-data");
    server.admin().request("DELETE", sm_data).send().expect(204);
    server.terminate();
    assert!(import(&[]) && !import(&["--profile", "default"]) && !import(&[]));
}

#[test]
fn the_scrub_finds_damage_that_arises_under_a_running_server_and_nothing_else() {
    let sample = Sample::new(300, 1);
    let server = server()
        .data_dir(sample.dir())
        .args(["--overlay-bytes", "1MiB"])
        .start();
    let ledger = Ledger::prepare(&server.endpoints(), 2);
    repeat_during(ledger.steps(&server.endpoints()), || {
        eventually("two scrubs", || server.metric("nudra_scrubs_total") >= 2.0);
    });
    assert_eq!(server.metric("nudra_damaged"), 0.0);
    let table = fs::OpenOptions::new()
        .write(true)
        .open(sample.table())
        .unwrap();
    eventually("the scrub to find it", || {
        let bytes = fs::read(sample.table()).unwrap();
        for key in memchr::memmem::find_iter(&bytes, &load::stored_key(250)) {
            table.write_all_at(&[0xEE], key as u64 + 8).unwrap();
        }
        server.metric("nudra_damaged") == 1.0
    });
}

#[test]
fn a_damaged_list_of_free_pages_is_not_trusted_and_costs_no_data() {
    for is_count in [true, false] {
        let sample = Sample::new(300, 1);
        let mut bytes = fs::read(sample.table()).unwrap();
        let header = std::cmp::max_by_key(0, PAGE_BYTES, |&header| word(&bytes, header + 144));
        let leaf = word(&bytes, header + 80) * PAGE_BYTES;
        let list = leaf + (word(&bytes, leaf + 16) & 0xFFFF) + 16;
        if is_count {
            bytes[list + 2] ^= 1;
        } else {
            // The list's only page is now the one that names the spaces.
            let in_use = word(&bytes, header + 128);
            bytes[list..][..16].copy_from_slice(&[1, in_use].map(usize::to_le_bytes).concat());
        }
        fs::write(sample.table(), &bytes).unwrap();
        offline("verify", &sample.dir())
            .run()
            .expect_failure("free");

        let mut server = server().data_dir(sample.dir()).start();
        assert_eq!(server.metric("nudra_damaged"), 1.0);
        set_sqn(&server.sbi(), 78).send().expect(204);
        assert!(server.terminate().code().is_some());
        assert!(fs::read(sample.table()).unwrap() == bytes);
        server.restart();
        assert_eq!(sqn(&server.sbi()), 78);
        set_sqn(&server.sbi(), 77).send().expect(204);
        server.kill();
        let export = offline("export", &sample.dir()).run().expect_success();
        assert!(documents(&export) == sample.documents);
    }
}

/// Flips a bit in the log entry that holds `needle`.
fn damage_log(dir: &Path, needle: &[u8]) {
    let mut files = contents(dir).into_iter();
    let found = files.find_map(|(file, bytes)| {
        let place = memchr::memmem::find(&bytes, needle)?;
        file.to_str()?
            .contains("/log-")
            .then_some((file, bytes, place))
    });
    let (file, mut bytes, place) = found.unwrap();
    bytes[place] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[test]
fn writes_go_on_when_the_log_ends_before_the_table() {
    let mut server = server().args(["--shards", "1"]).start();
    put_record(&server.sbi(), "last", "the last entry")
        .send()
        .expect(201);
    eventually("the idle checkpoint", || server.metric(CHECKPOINTS) > 0.0);
    server.kill();
    damage_log(server.data_dir(), b"the last entry");
    for id in ["next", "later"] {
        server.restart();
        server.sbi().get(format!("{RECORDS}/last")).expect(200);
        put_record(&server.sbi(), id, "x").send().expect(201);
        server.kill();
    }
    verify(server.data_dir());
}

/// A killed server whose log alone holds three records, and subscribers whose indexes span shards.
fn killed_with_a_log(shards: &str) -> Server {
    let faults = Faults::new();
    let mut server = faults.server().args(["--shards", shards]).start();
    faults.kill_at_sync("data.mdb", 0);
    load::import(&server.admin(), 1..=20, 0)
        .send()
        .expect_success();
    for id in ["first", "second", "third"] {
        put_record(&server.sbi(), id, format!("the {id} block"))
            .send()
            .expect(201);
    }
    server.kill();
    server
}

#[test]
fn a_damaged_log_entry_costs_a_salvage_only_its_own_writes() {
    let server = killed_with_a_log("1");
    damage_log(server.data_dir(), b"the second block");
    let export = || offline("export", server.data_dir());
    export().run().expect_failure("is damaged");
    let salvage = export()
        .arg("--skip-errors")
        .run()
        .expect_failure("unreadable");
    assert_eq!(salvage.status.code(), Some(3));
    let saved = documents(&salvage);
    let is_saved =
        ["first", "second", "third"].map(|id| saved.contains_key(&format!("{RECORDS}/{id}")));
    assert_eq!(is_saved, [true, false, true]);
}

/// Runs the three commands that only read, each behind `launcher`.
fn read_all(dir: &Path, launcher: &[&str]) {
    let before = contents(dir);
    let scratch = temp_dir();
    let backup = scratch.path().join("backup");
    let nudra = |command| {
        Program::new(launcher[0])
            .args(&launcher[1..])
            .args([&*binary(), command])
    };
    let on_dir = |command| nudra(command).arg("--data").arg(dir);
    on_dir("verify").run().expect_success();
    on_dir("backup").arg(&backup).run().expect_success();
    let saved = documents(&on_dir("export").run().expect_success());
    assert!(saved.contains_key(&format!("{RECORDS}/third")));
    assert!(contents(dir) == before);

    let check = || nudra("verify").arg(&backup).run();
    assert!(check().expect_success().stdout.contains("is sound"));
    let mut bytes = fs::read(&backup).unwrap();
    bytes[100] ^= 1;
    fs::write(&backup, bytes).unwrap();
    check().expect_failure("damaged in the block");
}

#[test]
fn verify_backup_and_export_write_nothing_to_the_directory() {
    read_all(killed_with_a_log("3").data_dir(), &["env"]);
}

#[test]
#[ignore = "needs a mount namespace"]
fn verify_backup_and_export_work_on_a_read_only_file_system() {
    let server = killed_with_a_log("3");
    let dir = server.data_dir().display();
    let mount = format!("mount --bind -o ro {dir} {dir} && exec \"$@\"");
    let launcher = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        &mount,
        "sh",
    ];
    read_all(server.data_dir(), &launcher);
}

#[test]
fn a_failed_write_of_lmdbs_header_asks_for_a_restart_and_loses_nothing() {
    let faults = Faults::new();
    let mut server = faults
        .server()
        .args(["--demo", "1", "--shards", "1"])
        .start();
    faults.fail_header_write();
    set_sqn(&server.sbi(), 100).send().expect(204);
    eventually("/healthz to fail", || {
        server.admin().get("/healthz").status == 503
    });
    server.terminate();
    server.restart();
    assert_eq!(sqn(&server.sbi()), 100);
    assert_eq!(server.metric("nudra_damaged"), 0.0);
    assert!(server.terminate().success());
    verify(server.data_dir());
}
