//! Permanent keys at rest.

use std::fs;
use std::path::{Path, PathBuf};

use nudra::base::data::Keyring;
use nudra::operator::backup::{Purpose, open};
use nudra_storage::{ClusterOptions, Options};
use nudra_testkit::{Listener, json};

use crate::support::*;

fn key_file(site: &Site, name: &str) -> PathBuf {
    nudra("key generate")
        .arg(site.path(name))
        .run()
        .expect_success();
    site.path(name)
}

/// As text or as its bytes.
fn holds_key(path: &Path, key: &str) -> bool {
    holds(path, key) || holds(path, hex::decode(key).unwrap())
}

fn cards() -> String {
    format!(
        "imsi,ki,opc\n{},{K},{OPC}\n{},{OTHER_K},{OPC}\n",
        imsi(1),
        imsi(2)
    )
}

#[test]
fn keys_are_sealed_in_the_log_the_outbox_and_a_backup() {
    let site = Site::new();
    let key = key_file(&site, "key");
    let mut server = site.serve().arg("--key-file").arg(&key).start();
    live(&server, "import -")
        .stdin(cards())
        .run()
        .expect_success();
    let consumer = Listener::start();
    consumer.set_down(true);
    subscribe(&server, &consumer, &authentication(1));
    server
        .admin()
        .merge_patch(
            format!("/subscribers/{}", imsi(1)),
            &json!({"k": OTHER_K, "opc": OPC}),
        )
        .expect(200);
    live(&server, "backup")
        .arg(site.path("backup"))
        .run()
        .expect_success();
    server.kill();
    assert!(holds(&site.data(), "SSC_MODE_1") && holds(&site.path("backup"), "SSC_MODE_1"));
    assert!(
        ![K, OTHER_K, OPC]
            .iter()
            .any(|secret| holds_key(&site.path(""), secret))
    );

    let copy = Site::new();
    let wrong = key_file(&site, "wrong");
    let restore = || copy.offline("restore --shards 3").arg(site.path("backup"));
    restore()
        .arg("--key-file")
        .arg(&wrong)
        .run()
        .expect_failure("wrong key file");
    restore().run().expect_success();
    copy.offline("verify").run().expect_success();
    copy.serve()
        .try_start()
        .err()
        .unwrap()
        .expect_failure("--key-file");
    copy.serve()
        .arg("--key-file")
        .arg(&wrong)
        .try_start()
        .err()
        .unwrap()
        .expect_failure("wrong key file");
    consumer.set_down(false);
    let restored = copy.serve().arg("--key-file").arg(&key).start();
    assert_eq!(
        restored.sbi().get(authentication(1)).expect(200).json()["encPermanentKey"],
        OTHER_K
    );
    assert!(consumer.next().json().to_string().contains(OTHER_K));
}

#[test]
fn turning_sealing_on_leaves_no_plaintext_not_even_of_the_deleted() {
    let site = Site::new();
    site.import("", cards()).expect_success();
    let mut server = site.serve().start();
    server.admin().delete(ue(2)).expect(204);
    let etag = server.sbi().get(authentication(1)).etag();
    server.kill();
    assert!(holds_key(&site.data(), OTHER_K));

    server.restart_with([Path::new("--key-file"), &key_file(&site, "key")]);
    let served = server.sbi().get(authentication(1)).expect(200);
    assert_eq!(
        (served.etag(), served.json()["encPermanentKey"].clone()),
        (etag, K.into())
    );
    server.terminate();
    assert!(
        ![K, OTHER_K, OPC]
            .iter()
            .any(|secret| holds_key(&site.data(), secret))
    );
    site.offline("export").run().expect_failure("--key-file");
}

#[test]
fn rotation_leaves_nothing_that_the_old_key_opens() {
    let site = Site::new();
    let [old, new] = ["old", "new"].map(|name| key_file(&site, name));
    let with = |words: &str, key: &Path| site.offline(words).arg("--key-file").arg(key);
    with("import -", &old).stdin(cards()).run().expect_success();
    let before = documents(with("export", &old));
    // The sealed keys follow the SQN, and begin with their key's fingerprint, as this file does.
    let fingerprint = &fs::read(site.data().join("sealed")).unwrap()[..2];
    let mark = [&[0, 0, 0, 0, 0, 0x20], fingerprint].concat();
    assert!(holds(&site.data(), &mark));

    with("key rotate", &new)
        .arg("--new-key-file")
        .arg(&new)
        .run()
        .expect_failure("wrong key file");
    with("key rotate", &old)
        .arg("--new-key-file")
        .arg(&new)
        .run()
        .expect_success();
    assert!(!holds(&site.data(), &mark));
    with("export", &old).run().expect_failure("wrong key file");
    assert_eq!(documents(with("export", &new)), before);
    with("verify", &new).run().expect_success();
}

#[test]
fn rotation_that_was_cut_off_while_moving_files_is_completed() {
    let site = Site::new();
    let sealed = Site::new();
    let key = key_file(&site, "key");
    site.import("--shards 2", cards()).expect_success();
    sealed
        .import(&format!("--shards 2 --key-file {}", key.display()), cards())
        .expect_success();
    let expected = site.export();
    fs::rename(sealed.data(), site.data().join("complete")).unwrap();
    fs::remove_dir_all(site.data().join("shard-000")).unwrap();
    fs::rename(
        site.data().join("complete/shard-000"),
        site.data().join("shard-000"),
    )
    .unwrap();

    assert_eq!(
        documents(site.offline("export").arg("--key-file").arg(&key)),
        expected
    );
    assert!(!holds_key(&site.data(), K) && !site.data().join("complete").exists());
}

#[test]
fn directory_of_a_cluster_node_is_never_sealed_anew() {
    let site = Site::new();
    let [old, new] = ["old", "new"].map(|name| key_file(&site, name));
    let join = |key: &Path| {
        let mut cluster = ClusterOptions::new(1, [(1, "127.0.0.1:1".to_owned())].into());
        cluster.listen = Some("127.0.0.1:0".parse().unwrap());
        let options = Options {
            cluster: Some(cluster),
            ..Options::default()
        };
        let keyring = Keyring::load(key, std::slice::from_ref(&old)).unwrap();
        open(&site.data(), options, Some(keyring), Purpose::Write)
            .map(|(data, owners)| drop((owners, data)))
    };
    join(&old).unwrap();
    assert!(
        join(&new)
            .unwrap_err()
            .to_string()
            .contains("only by backup and restore")
    );
    let rotate = site
        .offline("key rotate")
        .arg("--key-file")
        .arg(&old)
        .arg("--new-key-file")
        .arg(&new);
    rotate.run().expect_failure("only by backup and restore");
    join(&old).unwrap();
}
