//! The operator's archiver and its replay, as real processes beside real servers, with a folder for a store.

mod faults;
mod histories;
mod lockout;
mod shards;

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, SystemTime},
};

use jiff::Timestamp;
use serde_json::{Value as Json, json};
use tempfile::TempDir;

use crate::harness::{
    Program, Server,
    admin::{Managed, TOKEN},
    free_port, skip, wait_until,
};

const TIMED: [&str; 6] = ["--repl-timestamp-enabled", "yes", "--repl-diskless-sync-delay", "0", "--threads", "2"];

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

/// An instant after every write so far, and before every later one.
fn instant() -> i64 {
    let instant = now() + 3;
    wait_until("that instant has come", || now() > instant);
    instant
}

fn timed(options: &[&str]) -> Managed {
    Managed::start(&[&TIMED, options].concat())
}

fn replica_of(primary: &Managed, options: &[&str]) -> Managed {
    let replica = timed(&[&["--replicaof", "127.0.0.1", &primary.server.port.to_string()], options].concat());
    replica.server.wait_for_info("master_link_status", "up");
    replica
}

struct Archive {
    program: PathBuf,
    root: TempDir,
    subject: Json,
    port: u16,
    archiver: Option<Child>,
}

impl Archive {
    /// It returns once there is a window. `ports` are those of the servers' admin API.
    fn start(topology: &str, ports: impl IntoIterator<Item = u16>) -> Option<Self> {
        let program = Path::new(env!("CARGO_BIN_EXE_redshank")).with_file_name("redshank-operator");
        if !program.exists() {
            return skip("the operator is not built; run the tests of the whole workspace");
        }
        let root = TempDir::new().unwrap();
        ["etc/redshank", "files", "dev"].iter().for_each(|it| fs::create_dir_all(root.path().join(it)).unwrap());
        fs::write(root.path().join("etc/redshank/admin-token"), TOKEN).unwrap();
        let members = ports.into_iter().map(|port| format!("127.0.0.1:{port}")).collect::<Vec<_>>().join(",");
        let subject = json!({"redshank": "shop/orders", "topology": topology, "members": members, "keep_days": 7, "base_every_hours": 24});
        let mut archive = Self { program, root, subject, port: free_port(), archiver: None };
        archive.restart();
        wait_until("there is a window", || !archive.windows().is_empty());
        Some(archive)
    }

    fn job(&self, work: Json) -> Command {
        let task = json!({"place": {"volume": {"claimName": "files", "path": "archive"}}, "work": work});
        let mut command = Command::new(&self.program);
        command
            .arg("job")
            .env_clear()
            .env("REDSHANK_TASK", task.to_string())
            .env("REDSHANK_JOB_ROOT", self.root.path());
        command.stdin(Stdio::null());
        command
    }

    fn kill(&mut self) {
        if let Some(mut child) = self.archiver.take() {
            let _ = (child.kill(), child.wait());
        }
    }

    fn restart(&mut self) {
        self.kill();
        let log = fs::File::options().create(true).append(true).open(self.root.path().join("log")).unwrap();
        let mut command = self.job(json!({"Archive": self.subject}));
        command.env("REDSHANK_REPORT_ADDRESS", format!("127.0.0.1:{}", self.port));
        self.archiver = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    fn log(&self) -> String {
        fs::read_to_string(self.root.path().join("log")).unwrap_or_default()
    }

    fn get(&self, path: &str) -> Option<String> {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", self.port)).ok()?, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(10))).ok()?;
        write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").ok()?;
        stream.read_to_string(&mut answer).ok()?;
        Some(answer.split_once("\r\n\r\n")?.1.to_owned())
    }

    fn report(&self) -> Json {
        self.get("/status").and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default()
    }

    fn windows(&self) -> Vec<(i64, i64)> {
        let window = |it: &Json| (read_time(&it["from"]), read_time(&it["until"]));
        self.report()["windows"].as_array().into_iter().flatten().map(window).collect()
    }

    #[track_caller]
    fn wait_for(&self, instant: i64) {
        wait_until("the window has that instant", || self.windows().last().is_some_and(|it| it.1 >= instant));
    }

    fn folder(&self) -> PathBuf {
        self.root.path().join("files/archive")
    }

    /// Those of the archive whose paths have this word, in order.
    fn files(&self, word: &str) -> Vec<PathBuf> {
        fn walk(path: PathBuf) -> Vec<PathBuf> {
            match fs::read_dir(&path) {
                Ok(entries) => entries.flatten().flat_map(|entry| walk(entry.path())).collect(),
                Err(_) => vec![path],
            }
        }
        let mut files = walk(self.folder());
        files.retain(|file| file.strip_prefix(self.folder()).unwrap().to_string_lossy().contains(word));
        files.sort();
        files
    }

    fn holds(&self, text: &str) -> bool {
        let has = |bytes: Vec<u8>| bytes.windows(text.len()).any(|part| part == text.as_bytes());
        self.files("").into_iter().any(|file| fs::read(file).is_ok_and(has))
    }

    /// A server for each file of the backup that the instant gives, or the Job's last words. No key expires in them.
    fn restore(&self, instant: i64) -> Result<Vec<Server>, String> {
        let (until, folder) = (write_time(instant), self.root.path().join("files/instant"));
        let _ = fs::remove_dir_all(&folder);
        let work = json!({"Replay": {"until": until, "into": {"volume": {"claimName": "files", "path": "instant"}}}});
        let output = self.job(work).output().unwrap();
        if !output.status.success() {
            assert_eq!(output.status.code(), Some(3), "it is no refusal: {}", String::from_utf8_lossy(&output.stderr));
            assert!(!folder.join("manifest.json").exists());
            return Err(fs::read_to_string(self.root.path().join("dev/termination-log")).unwrap());
        }
        let manifest: Json = serde_json::from_slice(&fs::read(folder.join("manifest.json")).unwrap()).unwrap();
        let load = |shard: &Json| {
            let nowhere = free_port().to_string();
            let options = ["--appendonly", "yes", "--databases", "32", "--replicaof", "127.0.0.1", &nowhere];
            let mut server = Program::redshank().prepare(&options);
            fs::copy(folder.join(shard["file"].as_str().unwrap()), server.path("appendonly.aof")).unwrap();
            server.start();
            server
        };
        Ok(manifest["shards"].as_array().unwrap().iter().map(load).collect())
    }

    #[track_caller]
    fn restored(&self, instant: i64) -> Server {
        let [server] = <[Server; 1]>::try_from(self.restore(instant).unwrap()).ok().unwrap();
        server
    }

    /// The time, the database and the name of each write, the newest first.
    fn find(&self, key: Option<&str>) -> Vec<(i64, u64, String)> {
        let output = self.job(json!({"Find": {"key": key, "limit": 3}})).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let lines = String::from_utf8(output.stdout).unwrap();
        let finding = |it: Json| {
            (read_time(&it["time"]), it["database"].as_u64().unwrap(), it["command"].as_str().unwrap().into())
        };
        lines.lines().filter_map(|line| serde_json::from_str(line).ok()).map(finding).collect()
    }
}

fn read_time(text: &Json) -> i64 {
    text.as_str().unwrap().parse::<Timestamp>().unwrap().as_millisecond()
}

fn write_time(instant: i64) -> String {
    Timestamp::from_millisecond(instant).unwrap().to_string()
}

impl Drop for Archive {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let catalog = fs::read_to_string(self.folder().join("catalog")).unwrap_or_default();
            eprintln!("--- the archiver, at {}\n{}\n{catalog}", now(), self.log());
        }
    }
}
