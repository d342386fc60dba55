//! What commands take from variables and from the server's configuration file.

use std::fs;
use std::path::Path;

use nudra_testkit::{Listener, Pki, Program, Server};

use crate::support::*;

/// The words that run a program in another folder.
fn in_folder(folder: &Path) -> [&Path; 3] {
    [Path::new("env"), Path::new("--chdir"), folder]
}

fn run_in(folder: &Path, words: &str, config: &Path) -> Program {
    Program::new("env")
        .args(&in_folder(folder)[1..])
        .arg(env!("CARGO_BIN_EXE_nudra"))
        .args(words.split_whitespace())
        .arg("--config")
        .arg(config)
}

fn add(number: u64) -> String {
    format!("subscriber add {} --k {K} --opc {OPC}", imsi(number))
}

#[test]
fn set_takes_keys_from_variables_only_when_it_changes_nothing_else() {
    let server = serve().args(["--demo", "2"]).start();
    let keys = |number| {
        let stored = server.sbi().get(authentication(number)).json();
        [
            stored["encPermanentKey"].clone(),
            stored["encOpcKey"].clone(),
        ]
    };
    let set = |flags: &str| {
        let program = live(&server, &format!("subscriber set {} {flags}", imsi(1)));
        let said = program
            .env("NUDRA_K", K)
            .env("NUDRA_OPC", OPC)
            .run()
            .expect_success()
            .stderr;
        assert_shows_no_key(&said);
        said
    };
    let before = [keys(1), keys(2)];
    for flags in [
        "--count 2 --profile default",
        "--msisdn 15550100",
        "--amf 9000",
        "--sqn 0x99",
    ] {
        let said = set(flags);
        assert!(
            said.contains("ignoring --k from NUDRA_K") && !said.contains("replaced"),
            "{said}"
        );
        assert_eq!([keys(1), keys(2)], before, "{flags}");
    }
    let said = set("");
    assert!(
        said.contains("taking --k from NUDRA_K") && said.contains("are replaced"),
        "{said}"
    );
    assert_eq!(keys(1), [K, OPC]);
    set(&format!("--k {OTHER_K} --profile default"));
    assert_eq!(keys(1), [OTHER_K, OPC]);
    let said = set(&format!("--opc {K}"));
    assert!(said.contains("ignoring --k from NUDRA_K"), "{said}");
    assert_eq!(keys(1), [OTHER_K, K]);
    let only_k = live(&server, &format!("subscriber set {} --opc {OPC}", imsi(1)));
    only_k.env("NUDRA_K", K).run().expect_success();
    assert_eq!(keys(1), [K, OPC]);
}

#[test]
fn a_change_names_each_variable_and_key_that_it_takes() {
    let site = Site::new();
    let config = site.file("nudra.toml", "count = 3");
    let command = |words: &str| {
        let program = site.offline(words).arg("--config").arg(&config);
        program
            .env("NUDRA_MSISDN", "15550100")
            .run()
            .expect_success()
    };
    let added = command(&add(1));
    assert!(added.stdout.starts_with("added 3 subscribers"));
    for taken in [
        "--msisdn=15550100 from NUDRA_MSISDN",
        &format!("--count=3 from {}", config.display()),
    ] {
        assert!(added.stderr.contains(taken), "{added}");
    }
    assert_eq!(command("subscriber list").stderr, "");
    let server = site.serve().arg("--config").arg(&config).start();
    server.wait_for_log("`count` means nothing to the server");
}

#[test]
fn a_misspelt_variable_gets_a_warning() {
    let server = serve().env("NUDRA_KEYFILE", "sealing.key").start();
    server.wait_for_log("NUDRA_KEYFILE names no flag and is ignored; did you mean NUDRA_KEY_FILE?");
    let listed = live(&server, "subscriber list")
        .env("NUDRA_KI", K)
        .env("NUDRA_WORKERS", "1");
    let said = listed.run().expect_success().stderr;
    assert!(
        said.contains("NUDRA_KI") && !said.contains("NUDRA_WORKERS"),
        "{said}"
    );
    assert_shows_no_key(&said);
}

#[test]
fn relative_paths_in_the_file_lead_to_the_server_from_any_folder() {
    let (site, elsewhere) = (Site::new(), Site::new());
    let folder = elsewhere.path("");
    let paths = "data = 'data'\nkey-file = 'sealing.key'\nadmin-token-file = 'token'\n";
    site.file("sealing.key", K.repeat(2));
    site.file("token", "secret");
    let config = site.file("nudra.toml", paths);
    for (number, own_folder) in [(1, site.path("third")), (2, site.path(""))] {
        fs::create_dir_all(&own_folder).unwrap();
        let builder = serve().without("--data").launcher(in_folder(&own_folder));
        let server = builder.arg("--config").arg(&config).start();
        site.file(
            "nudra.toml",
            format!("{paths}admin = '{}'", server.admin_address()),
        );
        run_in(&folder, &add(number), &config)
            .run()
            .expect_success();
        server.sbi().get(authentication(number)).expect(200);
    }
    assert!(documents(run_in(&folder, "export", &config)).contains_key(&authentication(2)));
    assert!(!elsewhere.data().exists());
}

#[test]
fn the_file_of_a_server_with_tls_is_all_that_a_command_needs() {
    let (pki, site) = (Pki::generate(), Site::new());
    let write = |name: &str, server: Option<&Server>| {
        let own = pki.issue(name);
        let admin = server.map(|server| format!("admin = '{}'", server.admin_address()));
        let text = format!(
            "tls-cert = {:?}\ntls-key = {:?}\ntls-client-ca = {:?}\n{}",
            own.cert_file,
            own.key_file,
            pki.ca_file(),
            admin.unwrap_or_default()
        );
        site.file(&format!("{name}.toml"), text)
    };
    let config = write("own", None);
    let server = site
        .serve()
        .args(["--demo", "1", "--config"])
        .arg(&config)
        .start();
    let text = fs::read_to_string(&config).unwrap();
    fs::write(
        &config,
        format!(
            "{text}data = {:?}\nadmin = '{}'",
            site.data(),
            server.admin_address()
        ),
    )
    .unwrap();
    assert_eq!(documents(nudra("export --config").arg(&config)).len(), 6);
    let other = write("other", Some(&server));
    nudra("export --config")
        .arg(other)
        .run()
        .expect_failure("not the one in tls-cert");
}

#[test]
fn a_change_in_the_directory_reaches_the_implicit_udm_at_the_next_start() {
    let (site, udm) = (Site::new(), Listener::start());
    let config = site.file(
        "nudra.toml",
        format!(
            "data = {:?}\nimplicit-udm = '{}'\nadvertise = 'udr.example:7777'",
            site.data(),
            udm.uri("/udm")
        ),
    );
    let mut server = site
        .serve()
        .args(["--demo", "1", "--config"])
        .arg(&config)
        .start();
    let registration = format!("{}/context-data/amf-3gpp-access", ue(1));
    server
        .sbi()
        .put(&registration, &amf_registration("http://amf.example/"))
        .expect(201);
    server.terminate();
    nudra(&format!("subscriber delete {} --config", imsi(1)))
        .arg(&config)
        .run()
        .expect_success();
    server.restart_with([Path::new("--config"), &config]);
    assert_eq!(
        udm.next().json()["notifyItems"][0]["resourceId"],
        format!("http://udr.example:7777{registration}")
    );
}

#[test]
#[ignore = "needs root"]
fn root_leaves_no_files_in_the_empty_directory_of_another_user() {
    let (source, site) = (Site::new(), Site::new());
    let backup = source.path("backup");
    source.offline(&add(1)).run().expect_success();
    source.offline("backup").arg(&backup).run().expect_success();
    fs::create_dir(site.data()).unwrap();
    std::os::unix::fs::chown(site.data(), Some(4711), None).expect("this test needs root");
    for command in [
        site.offline("restore").arg(&backup),
        site.offline("import -"),
        site.offline(&add(1)),
    ] {
        command.run().expect_failure("belongs to user 4711");
    }
    assert!(files(&site.data()).is_empty());
    site.serve().start().wait_for_log("belongs to user 4711");
}

#[test]
fn help_and_completions_have_every_flag() {
    let script = nudra("completions bash").run().expect_success().stdout;
    assert!(script.contains("--config"));
    let help = nudra("serve --help")
        .env("COLUMNS", "120")
        .run()
        .expect_success()
        .stdout;
    let flags = help
        .lines()
        .filter(|line| line.trim_start().starts_with("--"));
    assert!(help.lines().count() < 3 * flags.count(), "{help}");
    assert!(help.contains("Open5GS"));
}
