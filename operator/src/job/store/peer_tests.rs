//! The store against other people's servers on loopback: rclone as S3, and Azurite. `e2e/peers` installs them.

use std::{
    env,
    io::{self, Write},
    process::Stdio,
    thread,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use ring::hmac;
use serde_json::json;
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

use super::{tests::open_with_secret, *};
use crate::secrets::certificates;

/// It serves HTTPS, with a certificate from an authority of its own.
struct Server {
    _process: Child,
    folder: TempDir,
    url: String,
    authority: String,
}

impl Server {
    /// It runs in a folder with `tls.crt`, `tls.key` and `data/vault`, and must log its URL.
    async fn start(variable: &str, arguments: &str, environment: &[(&str, &str)]) -> Option<Self> {
        let Some(program) = env::var_os(variable) else {
            let reason = format!("{variable} is not set; run eval \"$(e2e/peers)\"");
            assert!(env::var_os("CI").is_none_or(|value| value != "true"), "{reason}");
            // Past the test runner's capture, so that it is seen.
            let _ = writeln!(io::stderr(), "skipped {}: {reason}", thread::current().name().unwrap_or_default());
            return None;
        };
        let folder = tempfile::tempdir().unwrap();
        let (authority, log) = (certify(folder.path()), folder.path().join("log"));
        fs::create_dir_all(folder.path().join("data/vault")).unwrap();
        let output = fs::File::create(&log).unwrap();
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(&folder).kill_on_drop(true);
        command.env_clear().env("PATH", env::var_os("PATH").unwrap()).env("HOME", folder.path());
        command.envs(environment.iter().copied()).stdin(Stdio::null());
        let mut process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let listening = async {
            loop {
                let log = fs::read_to_string(&log).unwrap();
                if let Some((_, rest)) = log.split_once("https://127.0.0.1:") {
                    return format!(
                        "https://127.0.0.1:{}",
                        rest.split(|it: char| !it.is_ascii_digit()).next().unwrap()
                    );
                }
                assert!(process.try_wait().unwrap().is_none(), "{log}");
                sleep(Duration::from_millis(20)).await;
            }
        };
        let url = timeout(Duration::from_secs(120), listening).await.unwrap();
        Some(Self { _process: process, folder, url, authority })
    }

    async fn rclone(login: &str) -> Option<Self> {
        Self::start("RCLONE", &format!("serve s3 data --addr 127.0.0.1:0 --cert tls.crt --key tls.key{login}"), &[])
            .await
    }
}

/// Returns the authority.
fn certify(folder: &std::path::Path) -> String {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "A private authority");
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    fs::write(folder.join("tls.crt"), certificate.pem()).unwrap();
    fs::write(folder.join("tls.key"), key.serialize_pem()).unwrap();
    authority.pem()
}

/// All that backups and archives do with a store. It leaves it empty.
pub async fn exercise(store: &Store) {
    const PART: usize = 5 << 20;
    let names = async |folder| Vec::from_iter(store.list(folder).await.unwrap().into_iter().map(|it| it.name));
    assert_eq!((names("").await, store.read_if_present("a/b").await), (vec![], Ok(None)));

    let (big, odd) = (b"0123456789".repeat(PART / 10 + 99), "log-2/é [1].rdb");
    let mut writer = store.write("log/0/base", PART).await.unwrap();
    writer.write(&big);
    writer.finish().await.unwrap();
    for name in ["log/1", odd] {
        store.write_small(name, name.into()).await.unwrap();
    }
    assert!(store.read_if_present("log/0/base").await.unwrap() == Some(big));
    assert_eq!(store.read_small(odd).await.unwrap(), odd.as_bytes());
    assert_eq!(names("").await, [odd, "log/0/base", "log/1"]);
    assert_eq!(names("log").await, ["log/0/base", "log/1"]);
    let age = Timestamp::now().duration_since(store.list("log").await.unwrap()[1].modified);
    assert!((-1..600).contains(&age.as_secs()), "{age}");
    assert_eq!((store.within("log/1").is_file().await, store.within("log").is_file().await), (Ok(true), Ok(false)));

    store.delete("log/1").await.unwrap();
    store.delete("log/1").await.unwrap();
    assert_eq!(names("log").await, ["log/0/base"]);
    store.clear().await.unwrap();
    assert!(names("").await.is_empty());
}

#[tokio::test]
async fn s3_is_reached_over_https_with_a_private_authority() {
    let Some(server) = Server::rclone(" --auth-key tester,hunter2").await else { return };
    let place = json!({"s3": {"bucket": "vault", "path": "monday", "endpoint": server.url, "credentialsSecret": "s3"}});
    let open = |place, password, authority| {
        let customer = ("AWS_SSE_CUSTOMER_KEY", &*BASE64_STANDARD.encode([7; 32]));
        let login =
            [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", password), ("ca.crt", authority), customer];
        open_with_secret(place, &login).unwrap()
    };
    exercise(&open(place.clone(), "hunter2", &server.authority)).await;
    // rclone checks that these headers are signed, but encrypts nothing.
    let mut encrypted = place.clone();
    encrypted["s3"]["encryption"] = json!({"type": "CustomerKey"});
    let store = open(encrypted, "hunter2", &server.authority);
    store.write_small("a", b"text".into()).await.unwrap();
    assert_eq!(store.read_small("a").await.unwrap(), b"text");

    let untrusted = open(place.clone(), "hunter2", "").read_if_present("a").await.unwrap_err();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    let refused = open(place, "hunter3", &server.authority).read_if_present("a").await.unwrap_err();
    assert!(refused.contains("SignatureDoesNotMatch") && !refused.contains("hunter"), "{refused}");
}

/// Google's XML API is close to S3's. The key signs its own token, which rclone does not check.
#[tokio::test]
async fn the_client_of_gcs_works_with_a_key_and_an_endpoint() {
    let Some(server) = Server::rclone("").await else { return };
    let made = Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]).output().await.unwrap();
    let private_key = String::from_utf8(made.stdout).unwrap();
    let key = json!({"private_key": private_key, "private_key_id": "1", "client_email": "tester@store.test"});
    let place = json!({"gcs": {"bucket": "vault", "path": "monday", "endpoint": server.url, "credentialsSecret": "g"}});
    let secret = [("GOOGLE_SERVICE_ACCOUNT_KEY", &*key.to_string()), ("ca.crt", &server.authority)];
    let store = open_with_secret(place, &secret).unwrap();
    exercise(&store).await;
    store.write_small("a", b"text".into()).await.unwrap();
    assert_eq!(fs::read(server.folder.path().join("data/vault/monday/a")).unwrap(), b"text");
}

/// Shared access signatures: one of the account, which can create the container, and one of the container.
fn signatures(key: &[u8]) -> [String; 2] {
    let (rights, expiry, version) = ("rcwdl", "2200-01-01T00:00:00Z", "2019-12-12");
    let account = ("ss=b&srt=c", format!("tester\n{rights}\nb\nc\n\n{expiry}\n\n\n{version}\n"));
    let container = ("sr=c", format!("{rights}\n\n{expiry}\n/blob/tester/vault\n\n\n\n{version}\nc\n\n\n\n\n\n"));
    [account, container].map(|(scope, signed)| {
        let signature = BASE64_STANDARD.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), signed.as_bytes()));
        let signature = signature.replace('+', "%2B").replace('=', "%3D");
        format!("sv={version}&{scope}&sp={rights}&se={expiry}&sig={signature}")
    })
}

#[tokio::test]
async fn azure_is_reached_with_an_account_key_or_a_shared_access_signature() {
    let arguments = "--blobHost 127.0.0.1 --blobPort 0 --cert tls.crt --key tls.key \
        --inMemoryPersistence --disableTelemetry --skipApiVersionCheck --silent";
    let (key, [creating, sas]) = (BASE64_STANDARD.encode([7; 32]), signatures(&[7; 32]));
    let accounts = [("AZURITE_ACCOUNTS", &*format!("tester:{key}"))];
    let Some(server) = Server::start("AZURITE_BLOB", arguments, &accounts).await else { return };
    let endpoint = format!("{}/tester", server.url);
    let _ = certificates::provider().install_default();
    let authority = reqwest::Certificate::from_pem(server.authority.as_bytes()).unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([authority]).build().unwrap();
    client
        .put(format!("{endpoint}/vault?restype=container&{creating}"))
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();

    let open = |container, login: (&str, &str)| {
        let azure = json!({
            "account": "tester", "container": container, "path": "monday", "endpoint": endpoint, "credentialsSecret": "a",
        });
        open_with_secret(json!({"azure": azure}), &[login, ("ca.crt", &server.authority)]).unwrap()
    };
    exercise(&open("vault", ("AZURE_STORAGE_KEY", &key))).await;
    exercise(&open("vault", ("AZURE_STORAGE_SAS_TOKEN", &sas))).await;
    let missing = open("other", ("AZURE_STORAGE_KEY", &key)).read_if_present("a").await.unwrap_err();
    assert!(missing.contains("ContainerNotFound"), "{missing}");
    let refused = open("vault", ("AZURE_STORAGE_KEY", "aHVudGVyMg==")).read_if_present("a").await.unwrap_err();
    assert!(refused.contains("the store answers Authorization"), "{refused}");
}
