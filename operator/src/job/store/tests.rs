//! The store against a folder, and against an imitation of S3 on loopback.

use std::{
    net::Ipv4Addr,
    sync::Mutex,
    time::{Duration, Instant},
};

use object_store::{
    BackoffConfig, ClientOptions,
    client::{DnsFuture, DnsResolver},
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use super::*;
use crate::{
    api::{S3, Volume},
    secrets::certificates,
};

const FILE: &str = "abcdefghijklmnopqrstuvwxyz";
const PATIENCE: Duration = Duration::from_millis(200);

/// Every name is the test's own server.
#[derive(Debug)]
struct Loopback;

impl DnsResolver for Loopback {
    fn resolve(&self, _: &str) -> DnsFuture {
        Box::pin(async { Ok(vec![Ipv4Addr::LOCALHOST.into()]) })
    }
}

/// A request's line and headers, in lower case.
#[derive(Clone)]
struct Request(String);

impl Request {
    async fn read(socket: &mut BufReader<TcpStream>) -> Self {
        let mut head = String::new();
        while socket.read_line(&mut head).await.unwrap() > 2 {}
        let request = Self(head.to_lowercase());
        let length = request.header("content-length").map_or(0, |length| length.parse().unwrap());
        socket.read_exact(&mut vec![0; length]).await.unwrap();
        request
    }

    fn line(&self) -> &str {
        self.0.split(" http/").next().unwrap()
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    fn offset(&self) -> Option<usize> {
        self.header("range")?.strip_prefix("bytes=")?.split('-').next()?.parse().ok()
    }
}

struct Bucket {
    store: Store,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Bucket {
    async fn serve(s3: S3, answer: impl Fn(&Request) -> String + Send + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let endpoint = format!("http://store.test:{}/", listener.local_addr().unwrap().port());
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = requests.clone();
        tokio::spawn(async move {
            loop {
                let mut socket = BufReader::new(listener.accept().await.unwrap().0);
                let request = Request::read(&mut socket).await;
                let response = answer(&request);
                log.lock().unwrap().push(request);
                let _ = socket.write_all(response.as_bytes()).await;
            }
        });
        Self { store: open(S3 { endpoint: Some(endpoint), ..s3 }).unwrap(), requests }
    }

    fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

fn open(s3: S3) -> Result<Store> {
    let s3 = S3 { bucket: "vault".into(), path: Some("monday".into()), credentials_secret: Some("s3".into()), ..s3 };
    let secret =
        [("AWS_ACCESS_KEY_ID", "tester"), ("AWS_SECRET_ACCESS_KEY", "hunter2"), ("AWS_SESSION_TOKEN", "ticket")];
    open_with_secret(json!({"s3": s3}), &secret)
}

pub fn open_with_secret(place: Value, secret: &[(&str, &str)]) -> Result<Store> {
    let _ = certificates::provider().install_default();
    let folder = tempfile::tempdir().unwrap();
    for (key, value) in secret {
        fs::write(folder.path().join(key), value).unwrap();
    }
    let pause = Duration::from_millis(20);
    let backoff = BackoffConfig { init_backoff: pause, max_backoff: pause, base: 2. };
    let connection = Connection {
        folder: folder.path().into(),
        options: ClientOptions::new().with_dns_resolver(Arc::new(Loopback)),
        retry: RetryConfig { backoff, max_retries: 0, retry_timeout: PATIENCE },
    };
    Store::open_with(&serde_json::from_value(place).unwrap(), folder.path(), connection)
}

fn response(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nconnection: close\r\netag: \"one\"\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

fn refusal(status: u16, code: &str, message: &str) -> String {
    response(status, &format!("<Error><Code>{code}</Code><Message>{message}</Message><Token>quoted</Token></Error>"))
}

/// Promises the rest of the file, and breaks off after so many bytes.
fn part(request: &Request, bytes: usize) -> String {
    let rest = &FILE[request.offset().unwrap_or(0)..];
    let whole = match request.offset() {
        Some(at) => response(206, rest).replace("etag", &format!("content-range: bytes {at}-25/26\r\netag")),
        None => response(200, rest),
    };
    whole[..whole.len() - rest.len().saturating_sub(bytes)].to_owned()
}

async fn complaint(response: String) -> String {
    Bucket::serve(S3::default(), move |_| response.clone()).await.store.read_small("a").await.unwrap_err()
}

#[tokio::test]
async fn the_bucket_is_in_the_path_or_in_the_host() {
    for (virtual_hosted, line, host) in
        [(None, "get /vault/monday/a", "store.test:"), (Some(true), "get /monday/a", "vault.store.test:")]
    {
        let bucket = Bucket::serve(S3 { virtual_hosted, ..S3::default() }, |_| response(200, FILE)).await;
        assert_eq!(bucket.store.read_small("a").await.unwrap(), FILE.as_bytes());
        assert_eq!(bucket.requests()[0].line(), line);
        assert!(bucket.requests()[0].header("host").unwrap().starts_with(host));
    }
}

#[test]
fn an_address_cannot_be_a_virtual_host() {
    for endpoint in ["http://127.0.0.1:9000", "http://[::1]"] {
        let refused = open(S3 { endpoint: Some(endpoint.into()), virtual_hosted: Some(true), ..S3::default() });
        assert!(refused.err().unwrap().contains("needs a host name"));
    }
}

#[tokio::test]
async fn files_and_their_parts_carry_checksums_only_if_asked_to() {
    for checksums in [None, Some(true)] {
        let answer = |_: &Request| response(200, "<Result><UploadId>7</UploadId><ETag>one</ETag></Result>");
        let bucket = Bucket::serve(S3 { checksums, ..S3::default() }, answer).await;
        bucket.store.write_small("a", FILE.into()).await.unwrap();
        let mut writer = bucket.store.write("b", 13).await.unwrap();
        writer.write(FILE.as_bytes());
        writer.finish().await.unwrap();
        let puts = bucket.requests().into_iter().filter(|request| request.line().starts_with("put"));
        let summed = Vec::from_iter(puts.map(|put| put.header("x-amz-checksum-sha256").is_some()));
        assert_eq!(summed, [checksums.is_some(); 3]);
    }
}

#[tokio::test]
async fn files_are_deleted_one_by_one_with_the_manifest_first() {
    let files = ["a.rdb", inventory::FILE].map(|name| {
        format!("<Contents><Key>monday/{name}</Key><Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>")
    });
    let listing = format!("<ListBucketResult>{}</ListBucketResult>", files.concat());
    let answer =
        move |it: &Request| if it.line().starts_with("get") { response(200, &listing) } else { response(204, "") };
    let bucket = Bucket::serve(S3::default(), answer).await;
    bucket.store.clear().await.unwrap();
    let lines = Vec::from_iter(bucket.requests()[1..].iter().map(|request| request.line().to_owned()));
    assert_eq!(lines, ["delete /vault/monday/manifest.json", "delete /vault/monday/a.rdb"]);
}

#[tokio::test]
async fn a_download_that_keeps_breaking_outlasts_its_budget_while_it_makes_progress() {
    let (bucket, started) = (Bucket::serve(S3::default(), |request| part(request, 1)).await, Instant::now());
    assert_eq!(bucket.store.read_small("a").await.unwrap(), FILE.as_bytes());
    assert!(started.elapsed() > PATIENCE);
    assert!(bucket.requests()[1..].iter().all(|request| request.header("if-match") == Some("\"one\"")));
}

#[tokio::test]
async fn a_download_that_makes_no_progress_is_given_up() {
    let answer = |it: &Request| if it.offset().is_some() { refusal(503, "SlowDown", "Later") } else { part(it, 5) };
    let (bucket, started) = (Bucket::serve(S3::default(), answer).await, Instant::now());
    let complaint = bucket.store.read_small("a").await.unwrap_err();
    assert_eq!(complaint, "cannot read s3://vault/monday/a: the store answers SlowDown: Later");
    assert!(started.elapsed() >= PATIENCE);
}

#[tokio::test]
async fn a_file_that_is_replaced_during_a_download_is_not_joined_to_its_successor() {
    let honest: fn(&Request) -> String = |_| refusal(412, "PreconditionFailed", "No");
    for rest in [honest, |request| part(request, 26).replace("\"one\"", "\"two\"")] {
        let answer = move |request: &Request| if request.offset().is_some() { rest(request) } else { part(request, 5) };
        let bucket = Bucket::serve(S3::default(), answer).await;
        let complaint = bucket.store.read_small("a").await.unwrap_err();
        assert!(complaint.ends_with("it was replaced while it was being read"), "{complaint}");
        assert_eq!(bucket.requests().len(), 2);
    }
}

#[tokio::test]
async fn a_refusal_gives_its_code_and_its_message() {
    let said =
        complaint(refusal(400, "XAmzContentSHA256Mismatch", "Send &apos;x-amz-checksum-sha256&apos;\nnow")).await;
    assert!(said.ends_with("the store answers XAmzContentSHA256Mismatch: Send 'x-amz-checksum-sha256' now"), "{said}");
    assert!(complaint(refusal(404, "NoSuchBucket", "")).await.ends_with("the store answers NoSuchBucket"));
    assert_eq!(complaint(refusal(404, "NoSuchKey", "Gone")).await, "s3://vault/monday/a does not exist");
    assert!(complaint(refusal(403, "AccessDenied", &"é ".repeat(5000))).await.len() < 400);
}

#[tokio::test]
async fn a_refusal_gives_no_credentials_whether_or_not_it_is_xml() {
    let message = format!("tester:hunter2 has ticket, ASIAEXAMPLEEXAMPLEAB and '{}'.", "Fw/o+G".repeat(20));
    for response in [refusal(403, "AccessDenied", &message), response(403, &message)] {
        let said = complaint(response).await;
        assert!(said.ends_with(": (removed):(removed) has (removed), (removed) and '(removed)'."), "{said}");
    }
}

fn on_volume(path: &str) -> Place {
    Place { volume: Some(Volume { claim_name: "backups".into(), path: Some(path.into()) }), ..Place::default() }
}

#[tokio::test]
async fn clearing_a_backup_takes_its_half_written_files_and_spares_its_neighbours() {
    let mount = tempfile::tempdir().unwrap();
    let [monday, other] = ["shop/monday", "shop/monday-2"].map(|it| Store::open(&on_volume(it), mount.path()).unwrap());
    for store in [&monday, &other] {
        store.write_small(inventory::FILE, b"{}".into()).await.unwrap();
    }
    fs::write(mount.path().join("shop/monday/shard-0.rdb#1"), "half").unwrap();
    monday.clear().await.unwrap();
    monday.clear().await.unwrap();
    assert!(!mount.path().join("shop/monday").exists());
    assert_eq!(other.read_small(inventory::FILE).await.unwrap(), b"{}");
    let missing = monday.read_small(inventory::FILE).await.unwrap_err();
    assert_eq!(missing, "shop/monday/manifest.json on the volume backups does not exist");
}

#[tokio::test]
async fn neither_a_whole_volume_nor_what_is_outside_it_can_be_cleared() {
    let mount = tempfile::tempdir().unwrap();
    assert!(Store::open(&on_volume("/"), mount.path()).unwrap().clear().await.is_err());
    assert!(Store::open(&on_volume("a/../.."), mount.path()).is_err());
}

#[tokio::test]
async fn only_a_missing_file_is_absent() {
    let answer = async |response: String| Bucket::serve(S3::default(), move |_| response.clone()).await.store;
    assert_eq!(answer(refusal(404, "NoSuchKey", "")).await.read_if_present("a").await, Ok(None));
    for response in [refusal(404, "NoSuchBucket", ""), refusal(403, "AccessDenied", ""), response(503, "")] {
        let store = answer(response).await;
        assert!(store.read_if_present("a").await.is_err() && store.delete("a").await.is_err());
    }
}

#[tokio::test]
async fn an_upload_says_how_it_is_to_be_encrypted() {
    for (encryption, expected) in [
        (json!(null), [None, None, None]),
        (json!({"type": "AES256"}), [Some("aes256"), None, None]),
        (json!({"type": "KMS"}), [Some("aws:kms"), None, None]),
        (
            json!({"type": "KMS", "kmsKeyId": "alias/a", "bucketKey": true}),
            [Some("aws:kms"), Some("alias/a"), Some("true")],
        ),
    ] {
        let s3 = S3 { encryption: serde_json::from_value(encryption).unwrap(), ..S3::default() };
        let bucket = Bucket::serve(s3, |_| response(200, "<Result><UploadId>7</UploadId></Result>")).await;
        bucket.store.write_small("a", FILE.into()).await.unwrap();
        bucket.store.write("b", 13).await.unwrap();
        assert_eq!(bucket.requests().len(), 2);
        for request in bucket.requests() {
            let header = |end| request.header(&format!("x-amz-server-side-encryption{end}"));
            assert_eq!(["", "-aws-kms-key-id", "-bucket-key-enabled"].map(header), expected);
        }
    }
}

#[test]
fn a_secret_that_cannot_be_used_is_refused_before_any_request_and_is_not_quoted() {
    let (secret, endpoint) = ("login", "https://store.test");
    let gcs = json!({"gcs": {"bucket": "b", "endpoint": endpoint, "credentialsSecret": secret}});
    let azure = json!({"azure": {"account": "a", "container": "c", "endpoint": endpoint, "credentialsSecret": secret}});
    let encryption = json!({"type": "CustomerKey"});
    let s3 =
        json!({"s3": {"bucket": "b", "endpoint": endpoint, "credentialsSecret": secret, "encryption": encryption}});
    let broken_key = r#"{"private_key": "hunter2!", "private_key_id": "a", "client_email": "a"}"#;
    for (place, entry, cause) in [
        (&gcs, ("other", "hunter2"), "Secret login has no GOOGLE_SERVICE_ACCOUNT_KEY"),
        (&gcs, ("GOOGLE_SERVICE_ACCOUNT_KEY", "\"hunter2\""), "is not the JSON key of a service account"),
        (&gcs, ("GOOGLE_SERVICE_ACCOUNT_KEY", broken_key), "cannot open gs://b/"),
        (&azure, ("other", "hunter2"), "Secret login has neither"),
        (&azure, ("AZURE_STORAGE_KEY", "hunter2!"), "is not in base64"),
        (&azure, ("AZURE_STORAGE_SAS_TOKEN", "hunter2"), "is no shared access signature"),
        (&s3, ("other", "hunter2"), "Secret login has no AWS_SSE_CUSTOMER_KEY"),
        (&s3, ("AWS_SSE_CUSTOMER_KEY", "hunter22"), "is not 32 bytes in base64"),
    ] {
        let secret = [entry, ("AWS_ACCESS_KEY_ID", "a"), ("AWS_SECRET_ACCESS_KEY", "b")];
        let refusal = open_with_secret(place.clone(), &secret).err().unwrap();
        assert!(refusal.contains(cause) && !refusal.contains("hunter2"), "{refusal}");
    }
}

#[tokio::test]
async fn an_error_does_not_quote_a_shared_access_signature() {
    let echo = |request: &Request| response(403, request.line());
    for answer in [echo, |_: &Request| String::new()] {
        let endpoint = Bucket::serve(S3::default(), answer).await.store.place.s3.unwrap().endpoint;
        let place =
            json!({"azure": {"account": "a", "container": "c", "endpoint": endpoint, "credentialsSecret": "s"}});
        let store = open_with_secret(place, &[("AZURE_STORAGE_SAS_TOKEN", "?sv=1&sig=hunter2%2b")]).unwrap();
        let said = [store.read_small("a").await.err(), store.list("").await.err(), store.delete("a").await.err()];
        assert!(said.iter().all(|it| it.as_ref().is_some_and(|it| !it.contains("hunter2"))), "{said:?}");
    }
}

#[tokio::test]
async fn a_volume_keeps_files_as_a_bucket_does() {
    let mount = tempfile::tempdir().unwrap();
    let store = Store::open(&on_volume("shop/monday"), mount.path()).unwrap();
    peer_tests::exercise(&store).await;
    store.write_small("../../up", Vec::new()).await.unwrap();
    assert!(!mount.path().join("up").exists());
    store.write_small("a/b/c", Vec::new()).await.unwrap();
    store.delete("a/b/c").await.unwrap();
    assert!(!mount.path().join("shop/monday/a").exists() && mount.path().join("shop/monday").exists());
}

#[tokio::test]
async fn only_half_written_files_that_have_been_abandoned_are_discarded() {
    let mount = tempfile::tempdir().unwrap();
    let store = Store::open(&on_volume(""), mount.path()).unwrap();
    store.write_small("bases/whole", Vec::new()).await.unwrap();
    let [whole, old, growing] = ["whole", "old#1", "growing#1"].map(|name| mount.path().join("bases").join(name));
    for file in [&whole, &old] {
        fs::File::create(file).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    fs::write(&growing, "half").unwrap();
    store.discard_unfinished("bases");
    assert_eq!([whole, old, growing].map(|file| file.exists()), [true, false, true]);
}
