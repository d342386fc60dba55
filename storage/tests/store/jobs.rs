//! How jobs fail, wait and are called back.

use std::sync::mpsc::{self, Receiver};

use nudra_storage::{
    KEY_BYTES_MAX, Options, Read, ShardId, ShardOwner, Store, Transaction, WriteError,
};

use crate::support::{Driven, FIRST, collect, small};

type Outcome = Result<Result<(), ()>, WriteError>;

fn submit(
    store: &Store,
    shard: ShardId,
    job: impl FnMut(&mut Transaction<'_>) -> Result<(), ()> + Send + 'static,
) -> Receiver<Outcome> {
    let (done, outcome) = mpsc::channel();
    store.submit(shard, job, move |result| drop(done.send(result)));
    outcome
}

fn put(key: Vec<u8>) -> impl FnMut(&mut Transaction<'_>) -> Result<(), ()> {
    move |transaction| {
        transaction.put(b"shared", &key[..key.len().min(3)]);
        transaction.put(&key, b"");
        assert_ne!(key, b"panic");
        Ok(())
    }
}

#[test]
fn bad_job_fails_alone_in_its_batch() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut owners) = Store::open(dir.path(), Options::default()).unwrap();
    let longest = vec![1; KEY_BYTES_MAX];
    let keys = [
        longest.clone(),
        vec![2; KEY_BYTES_MAX + 1],
        vec![],
        vec![255, 1],
        b"panic".into(),
    ];
    let outcomes = keys.map(|key| submit(&store, FIRST, put(key)));
    let _owner = owners.remove(0).spawn();
    assert!(matches!(
        outcomes.map(|outcome| outcome.recv().unwrap()),
        [
            Ok(Ok(())),
            Err(WriteError::KeyTooLong { len_bytes: 512 }),
            Err(WriteError::InvalidKey),
            Err(WriteError::InvalidKey),
            Err(WriteError::Panicked),
        ]
    ));
    store.checkpoint().unwrap();
    let entries = collect(store.snapshot(FIRST).unwrap().prefix(&[]));
    assert_eq!(entries, [(longest, vec![]), (b"shared".into(), vec![1; 3])]);
}

#[test]
fn full_queue_answers_busy_and_a_dropped_owner_closed() {
    let dir = tempfile::tempdir().unwrap();
    let options = Options {
        queue_depth: 2,
        ..Options::default()
    };
    let (store, owners) = Store::open(dir.path(), options).unwrap();
    let [first, _, third] = [1, 2, 3].map(|key| submit(&store, FIRST, put(vec![key])));
    assert!(matches!(third.try_recv(), Ok(Err(WriteError::Busy))));
    assert_eq!(store.backlog(FIRST), 2);
    drop(owners);
    assert!(matches!(first.try_recv(), Ok(Err(WriteError::Closed))));
    assert_eq!(store.backlog(FIRST), 0);
}

#[test]
fn intents_cross_between_full_queues() {
    let dir = tempfile::tempdir().unwrap();
    let (store, owners) = Store::open(
        dir.path(),
        Options {
            queue_depth: 1,
            ..small(2)
        },
    )
    .unwrap();
    let outcomes = [0, 1].map(|source| {
        submit(&store, ShardId(source), move |transaction| {
            for key in 0..5000u16 {
                transaction.put_on(ShardId(1 - source), &key.to_be_bytes(), b"");
            }
            Ok(())
        })
    });
    let _owners: Vec<_> = owners.into_iter().map(ShardOwner::spawn).collect();
    assert!(
        outcomes
            .iter()
            .all(|outcome| matches!(outcome.recv(), Ok(Ok(Ok(())))))
    );
    for shard in store.shards() {
        assert_eq!(store.snapshot(shard).unwrap().prefix(&[]).count(), 5000);
    }
}

#[test]
fn intent_that_a_stop_left_behind_is_applied_by_the_next_start() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut owners) = Store::open(dir.path(), small(2)).unwrap();
    drop(owners.pop());
    let source = owners.remove(0).spawn();
    let outcome = submit(&store, FIRST, |transaction| {
        transaction.put_on(ShardId(1), b"index", b"entry");
        Ok(())
    });
    assert!(matches!(
        outcome.recv(),
        Ok(Err(WriteError::OutcomeUnknown))
    ));
    let snapshot = store.snapshot(FIRST).unwrap();
    let intent = snapshot.intents().next().unwrap().unwrap();
    assert_eq!((intent.target, intent.key), (ShardId(1), &b"index"[..]));
    drop((snapshot, source));
    store.close().unwrap();

    let (store, _idle_owners) = Store::open(dir.path(), small(2)).unwrap();
    let snapshot = store.snapshot(ShardId(1)).unwrap();
    assert_eq!(snapshot.get(b"index"), Ok(Some(&b"entry"[..])));
}

#[test]
fn callback_may_submit_and_may_panic() {
    let dir = tempfile::tempdir().unwrap();
    let store = Driven::open(dir.path(), Options::default());
    let inner_store = Store::clone(&store);
    let (sender, receiver) = mpsc::channel();
    store.submit(FIRST, put(vec![1]), move |_| {
        sender
            .send(submit(&inner_store, FIRST, put(vec![2])))
            .unwrap();
        panic!("in a callback");
    });
    assert!(matches!(receiver.recv().unwrap().recv(), Ok(Ok(Ok(())))));
}
