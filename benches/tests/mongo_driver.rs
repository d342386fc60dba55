//! Drives `--mongo-listen` with MongoDB's own driver. It is here, beside the row that needs that
//! driver too, so that the other tests build without it. `cargo test --workspace` builds nudra first.

use std::path::Path;

use mongodb::IndexModel;
use mongodb::bson::{Document, doc};
use mongodb::error::{ErrorKind, WriteFailure};
use mongodb::options::{IndexOptions, ReturnDocument};
use mongodb::sync::Client;
use nudra_testkit::{Server, load};

#[test]
fn the_driver_adds_changes_lists_and_removes_subscribers() -> mongodb::error::Result<()> {
    let built = Path::new(env!("CARGO_BIN_EXE_nudra-bench")).with_file_name("nudra");
    let server = Server::builder(load::binary(built.to_str().unwrap()))
        .args(["--mongo-listen", "127.0.0.1:0"])
        .start();
    let logs = server.logs();
    let uri = logs
        .split_whitespace()
        .find(|word| word.starts_with("mongodb://"));
    let database = Client::with_uri_str(uri.unwrap())?.database("open5gs");
    let subscribers = database.collection::<Document>("subscribers");
    assert!(
        database
            .list_collection_names()
            .run()?
            .contains(&"accounts".into())
    );
    let unique = IndexOptions::builder().unique(true).build();
    let index = IndexModel::builder().keys(doc! {"imsi": 1}).options(unique);
    subscribers.create_index(index.build()).run()?;

    // More than the driver may send in one command.
    let imsi = |number: i32| format!("00101{number:010}");
    let subscriber = |number| {
        let security = doc! {"k": "11".repeat(16), "opc": "22".repeat(16), "sqn": 64i64};
        doc! {"_id": number, "imsi": imsi(number), "security": security}
    };
    let all: Vec<_> = (0..1100).map(subscriber).collect();
    subscribers.insert_many(&all).ordered(false).run()?;
    assert_eq!(
        subscribers
            .find(doc! {})
            .run()?
            .collect::<Result<Vec<_>, _>>()?,
        all
    );
    let again = subscribers.insert_one(subscriber(7)).run().unwrap_err();
    assert!(
        matches!(*again.kind, ErrorKind::Write(WriteFailure::WriteError(error)) if error.code == 11000)
    );

    let one = || doc! {"imsi": imsi(7)};
    let step = doc! {"$inc": {"security.sqn": 32i64}};
    assert_eq!(
        subscribers
            .update_one(one(), step.clone())
            .run()?
            .modified_count,
        1
    );
    let changed = subscribers.find_one_and_update(one(), step);
    let changed = changed
        .projection(doc! {"security.sqn": 1})
        .return_document(ReturnDocument::After);
    assert_eq!(
        changed.run()?,
        Some(doc! {"_id": 7, "security": {"sqn": 128i64}})
    );
    let keys = load::path(7, "authentication-data/authentication-subscription");
    assert_eq!(
        server.sbi().get(&keys).json()["sequenceNumber"]["sqn"],
        "000000000080"
    );

    let stream = subscribers.watch().run().map(drop).unwrap_err();
    assert!(matches!(*stream.kind, ErrorKind::Command(error) if error.code == 40573));
    assert_eq!(subscribers.delete_one(one()).run()?.deleted_count, 1);
    assert_eq!(subscribers.find_one(one()).run()?, None);
    assert_eq!(subscribers.count_documents(doc! {}).run()?, 1099);
    server.sbi().get(&keys).expect(404);
    Ok(())
}
