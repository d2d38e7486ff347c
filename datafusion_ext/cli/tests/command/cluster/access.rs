//! Workers with a token and TLS.

use std::process::{Command, Output};

use super::Workers;
use crate::fixture::*;

const TOKEN: &str = "correct-horse";

/// A folder with the file `token`, and two certificates for loopback: `own` and `other`.
fn folder() -> Folder {
    let folder = Folder::new(400);
    folder.write("token", format!("{TOKEN}\n"));
    for name in ["own", "other"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        folder.write(&format!("{name}.pem"), made.cert.pem());
        folder.write(&format!("{name}.key"), made.signing_key.serialize_pem());
    }
    folder
}

fn count(folder: &Folder, options: &str, token: Option<&str>) -> Output {
    let mut command = folder.command("r.parquet", &format!("--format csv {options}"), COUNT);
    let output = command.envs(token.map(|token| ("EARLYJOIN_TOKEN", token))).output().unwrap();
    assert!(!String::from_utf8_lossy(&output.stderr).contains("horse"));
    output
}

#[test]
fn a_worker_with_a_token_serves_only_those_who_have_it() {
    let folder = folder();
    let workers = Workers::start(&folder, "--token-file token");
    let on = workers.option();
    assert_fails(count(&folder, &on, None), &["http://127.0.0.1:", "needs a token"]);
    assert_fails(count(&folder, &on, Some("wrong-horse")), &["the token is not this worker's"]);
    assert_eq!(success(count(&folder, &on, Some(TOKEN))), counted(200..400));
    let from_file = format!("{on} --token-file token");
    assert_eq!(success(count(&folder, &from_file, Some("wrong-horse"))), counted(200..400));
    assert_fails(count(&folder, &on, Some("a horse")), &["EARLYJOIN_TOKEN", "one word"]);
}

#[test]
fn tls_needs_a_certificate_that_the_client_trusts() {
    let folder = folder();
    let tls = "--tls-cert own.pem --tls-key own.key --tls-ca own.pem --token-file token";
    let workers = Workers::start(&folder, tls);
    let trusting = |name| format!("{} --tls-ca {name}", workers.option());
    assert_eq!(success(count(&folder, &trusting("own.pem"), Some(TOKEN))), counted(200..400));
    let untrusted = count(&folder, &trusting("other.pem"), Some(TOKEN));
    assert_fails(untrusted, &["https://127.0.0.1:", "certificate"]);
    assert_fails(count(&folder, &trusting("token"), Some(TOKEN)), &["no PEM certificate"]);
    let plain = workers.option().replace("https", "http");
    assert_fails(count(&folder, &plain, Some(TOKEN)), &["http://127.0.0.1:"]);
}

#[test]
fn a_join_that_the_client_feeds_needs_the_token_and_tls_too() {
    let folder = folder();
    let tls = "--tls-cert own.pem --tls-key own.key --tls-ca own.pem --token-file token";
    let workers = Workers::start(&folder, tls);
    let timed = |name| format!("{} --event-time k --tls-ca {name}", workers.option());
    assert_eq!(success(count(&folder, &timed("own.pem"), Some(TOKEN))), counted(200..400));
    assert_fails(count(&folder, &timed("own.pem"), None), &["needs a token"]);
    assert_fails(count(&folder, &timed("own.pem"), Some("wrong-horse")), &["not this worker's"]);
    assert_fails(count(&folder, &timed("other.pem"), Some(TOKEN)), &["certificate"]);
}

#[test]
fn a_worker_does_not_start_with_credentials_that_it_cannot_use() {
    let folder = folder();
    folder.write("empty", "\n");
    for (options, message) in [
        ("--token-file empty", "one word"),
        ("--token-file missing", "cannot read missing"),
        ("--tls-cert own.pem --tls-key other.key", "cannot use the certificate"),
        ("--tls-cert own.pem --tls-key token", "cannot use the certificate"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_earlyjoin"));
        command.current_dir(folder.path("")).env_clear().args(["worker", "--listen", "0"]);
        assert_fails(command.args(options.split(' ')).output().unwrap(), &[message]);
    }
}
