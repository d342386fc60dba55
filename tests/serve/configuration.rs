use nudra_testkit::{Server, ServerBuilder, TempDir, temp_dir};

use crate::{UE, demo};

fn configured(folder: &TempDir, toml: &str) -> ServerBuilder {
    let path = folder.path().join("nudra.toml");
    std::fs::write(&path, toml).unwrap();
    demo().arg("--config").arg(path)
}

fn cache_control(server: &Server) -> String {
    let response = server
        .sbi()
        .get(format!("{UE}/00101/provisioned-data/am-data"))
        .expect(200);
    response.header("cache-control").unwrap().into()
}

#[test]
fn a_flag_wins_over_a_variable_and_a_variable_over_the_file() {
    let folder = temp_dir();
    let file = || {
        configured(
            &folder,
            "cache-max-age = 11\nno_pin = true\ncallback-allow = ['a', 'b']",
        )
    };
    assert_eq!(cache_control(&file().start()), "max-age=11");
    let variable = || file().env("NUDRA_CACHE_MAX_AGE", "22");
    assert_eq!(cache_control(&variable().start()), "max-age=22");
    assert_eq!(
        cache_control(&variable().args(["--cache-max-age", "33"]).start()),
        "max-age=33"
    );
}

#[test]
fn a_switch_can_be_set_in_the_file_and_turned_off_by_a_variable() {
    let folder = temp_dir();
    let counts = |builder: ServerBuilder| {
        let server = builder.start();
        cache_control(&server);
        server
            .admin()
            .get("/metrics")
            .text()
            .contains("nudra_requests_total{")
    };
    assert!(!counts(configured(&folder, "no-metrics = true")));
    assert!(counts(
        configured(&folder, "no-metrics = true").env("NUDRA_NO_METRICS", "0")
    ));
}

#[test]
fn a_wrong_file_stops_the_start_and_names_the_file_and_the_cause() {
    let folder = temp_dir();
    for (toml, cause) in [
        ("wokers = 2", "unknown key `wokers`"),
        ("max-body-bytes = 'lots'", "key `max-body-bytes`"),
        ("compat = 'other'", "key `compat`"),
        ("shards = [1, 2]", "key `shards`: expected one value"),
        ("[server]\nlisten = 'x'", "key `server`"),
        ("warm = true\nlisten = ", "line 2"),
    ] {
        let outcome = configured(&folder, toml).try_start().err().expect(toml);
        outcome.expect_failure(cause).expect_failure("nudra.toml");
    }
    let absent = demo().args(["--config", "absent.toml"]).try_start();
    absent
        .err()
        .expect("no start")
        .expect_failure("absent.toml");
}
