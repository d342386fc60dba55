//! Random jobs, compared with a plain map at every step.

use std::sync::{Arc, Mutex, mpsc};

use fastrand::Rng;
use nudra_storage::{KEY_BYTES_MAX, Read, Transaction};

use crate::support::{Driven, Entries, FIRST, collect, small};

/// Few letters and many lengths, so that keys collide, share long heads and prefix each other.
fn random_key(rng: &mut Rng) -> Vec<u8> {
    let mut key = vec![[0, 1, 7, 254][rng.usize(..4)]];
    key.resize([1, 1, 7, 16, KEY_BYTES_MAX - 4][rng.usize(..5)], 0);
    key.extend((0..rng.usize(..5)).map(|_| [0, 1, 128, 255][rng.usize(..4)]));
    key
}

fn compare(reader: &dyn Read, model: &Entries, rng: &mut Rng) {
    let from = random_key(rng);
    let to = random_key(rng);
    let expected = |keep: &dyn Fn(&Vec<u8>) -> bool| -> Vec<_> {
        let kept = model.iter().filter(|(key, _)| keep(key));
        kept.map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    };
    assert!(reader.get(&from).unwrap() == model.get(&from).map(Vec::as_slice));
    assert!(collect(reader.prefix(&from)) == expected(&|key| key.starts_with(&from)));
    if rng.u8(..8) == 0 {
        assert!(collect(reader.range(&from, &to)) == expected(&|key| (&from..&to).contains(&key)));
    }
}

/// Makes a few changes in both; an `Err` takes them back in both.
fn random_job(transaction: &mut Transaction, model: &mut Entries, seed: u64) -> Result<(), ()> {
    let mut rng = Rng::with_seed(seed);
    let mut undo = Vec::new();
    for _ in 0..rng.usize(..12) {
        let key = random_key(&mut rng);
        let old = if rng.u8(..3) == 0 {
            transaction.delete(&key);
            model.remove(&key)
        } else {
            let value = vec![rng.u8(..); [0, 9, 40, 300, 5000][rng.usize(..5)]];
            transaction.put(&key, &value);
            model.insert(key.clone(), value)
        };
        undo.push((key, old));
    }
    compare(transaction, model, &mut rng);
    if rng.u8(..5) > 0 {
        return Ok(());
    }
    for (key, old) in undo.into_iter().rev() {
        match old {
            Some(old) => model.insert(key, old),
            None => model.remove(&key),
        };
    }
    Err(())
}

#[test]
fn transactions_and_snapshots_agree_with_a_map_across_checkpoints_and_restarts() {
    let dir = tempfile::tempdir().unwrap();
    let model = Arc::new(Mutex::new(Entries::new()));
    let mut rng = Rng::with_seed(1);
    for _ in 0..4 {
        let store = Driven::open(dir.path(), small(1));
        for _ in 0..40 {
            let (done, outcomes) = mpsc::channel();
            for _ in 0..rng.usize(1..20) {
                let model = model.clone();
                let done = done.clone();
                let seed = rng.u64(..);
                store.submit(
                    FIRST,
                    move |transaction| random_job(transaction, &mut model.lock().unwrap(), seed),
                    move |outcome| done.send(outcome).unwrap(),
                );
            }
            drop(done);
            assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
            let snapshot = store.snapshot(FIRST).unwrap();
            let model = model.lock().unwrap();
            let keys = Vec::from_iter((0..70).map(|_| random_key(&mut rng)));
            let mut found = Vec::new();
            snapshot.get_many(&keys, |value| found.push(value.unwrap()));
            assert!(
                keys.iter()
                    .map(|key| model.get(key).map(Vec::as_slice))
                    .eq(found)
            );
            (0..5).for_each(|_| compare(&snapshot, &model, &mut rng));
        }
        assert!(store.stats(FIRST).checkpoint_time.count() > 2);
        assert!(store.all(FIRST) == *model.lock().unwrap());
        drop(store);
        let report = &nudra_storage::verify(dir.path()).unwrap()[0];
        assert_eq!(report.damage, [""; 0]);
        assert_eq!(report.entries, model.lock().unwrap().len() as u64);
        assert_eq!(report.log_entries, 0);
    }
}

#[test]
fn write_on_another_shard_is_visible_when_acknowledged() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(dir.path(), small(3));
    for round in 0..60u8 {
        let [source, target] = [round, round / 3].map(|id| nudra_storage::ShardId((id % 3).into()));
        store.run(source, move |transaction| {
            transaction.put_on(target, &[1, round], b"first");
            transaction.put_on(target, &[2, round], b"gone");
            transaction.put_on(target, &[1, round], b"second");
            transaction.delete_on(target, &[2, round]);
        });
        let snapshot = store.snapshot(target).unwrap();
        assert_eq!(snapshot.get(&[1, round]).unwrap(), Some(&b"second"[..]));
        assert_eq!(snapshot.get(&[2, round]).unwrap(), None);
    }
    let shown: usize = store.shards().map(|shard| store.all(shard).len()).sum();
    assert_eq!(shown, 60);
}
