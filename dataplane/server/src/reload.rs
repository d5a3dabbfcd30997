//! Takes up a changed ACL file or certificate while the server runs. A file with a fault leaves the old in effect.

use std::{
    fs,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::Config;

use crate::{
    net::{Net, tls::Tls},
    node::Node,
    sentinel::hex_digest,
};

pub struct Reloads {
    pub users: Arc<Watched>,
    pub tls: Arc<Watched>,
}

type Files = fn(&Config) -> Vec<&Option<PathBuf>>;

/// Files that are loaded together.
pub struct Watched {
    node: &'static Node,
    net: &'static Net,
    what: &'static str,
    files: Files,
    interval: fn(&Config) -> u64,
    load: fn(&Watched) -> Result<(), String>,
    /// Of the files that are in effect.
    digest: Mutex<String>,
    /// When the last look ended, unless one is running.
    looked: Mutex<Option<Instant>>,
    /// Of the files that were last refused, so that a lasting fault is logged once.
    refused: Mutex<String>,
}

impl Reloads {
    /// It must come before the files are first loaded, so that a change in between is not missed.
    pub fn read_digests(config: &Config) -> [String; 2] {
        [read(acl_file, config), read(tls_files, config)]
    }

    pub fn new(node: &'static Node, net: &'static Net, [users, tls]: [String; 2]) -> Self {
        let watch = |what, files, interval, load, digest| {
            let (digest, looked, refused) = (Mutex::new(digest), Mutex::new(Some(Instant::now())), Mutex::default());
            Arc::new(Watched { node, net, what, files, interval, load, digest, looked, refused })
        };
        Self {
            users: watch("the ACL file", acl_file, |it| it.aclfile_reload_interval, load_users, users),
            tls: watch("the TLS files", tls_files, |it| it.tls_auto_reload_interval, load_tls, tls),
        }
    }

    pub fn tick(&self) {
        let runtime = self.users.node.runtime;
        let settings = runtime.engine.settings();
        for watched in [&self.users, &self.tls] {
            let interval = Duration::from_secs((watched.interval)(&settings));
            if !interval.is_zero() && watched.looked.lock().take_if(|at| at.elapsed() >= interval).is_some() {
                let watched = watched.clone();
                runtime.control.spawn_blocking(move || watched.look());
            }
        }
    }
}

/// The digest of the files as they are now. It is empty if none is set.
fn read(files: Files, config: &Config) -> String {
    let files: Vec<_> = files(config).into_iter().flatten().map(fs::read).collect();
    if files.is_empty() {
        String::new()
    } else {
        hex_digest(&files.into_iter().flatten().flatten().collect::<Vec<_>>())
    }
}

fn acl_file(config: &Config) -> Vec<&Option<PathBuf>> {
    vec![&config.aclfile]
}

fn tls_files(config: &Config) -> Vec<&Option<PathBuf>> {
    vec![
        &config.tls_cert_file,
        &config.tls_key_file,
        &config.tls_ca_cert_file,
        &config.tls_client_cert_file,
        &config.tls_client_key_file,
        &config.tls_member_cert_file,
        &config.tls_member_key_file,
    ]
}

fn load_users(Watched { node, .. }: &Watched) -> Result<(), String> {
    let Some(path) = node.runtime.engine.settings().aclfile.clone() else { return Ok(()) };
    node.runtime.blocking_exclusively(|cx| cx.reload_users(&path))
}

/// With everything held, as a CONFIG SET may be naming other files.
fn load_tls(Watched { node, net, .. }: &Watched) -> Result<(), String> {
    let loaded = node.runtime.blocking_exclusively(|cx| Tls::prepare(cx.settings()).map(|new| net.tls.install(new)));
    loaded.map_err(|(setting, cause)| format!("{setting}: {cause}"))
}

impl Watched {
    /// It is empty while no file is set.
    pub fn digest(&self) -> String {
        let is_set = (self.files)(&self.node.runtime.engine.settings()).into_iter().any(Option::is_some);
        if is_set { self.digest.lock().clone() } else { String::new() }
    }

    fn look(&self) {
        let found = read(self.files, &self.node.runtime.engine.settings());
        if found != self.digest() {
            match (self.load)(self) {
                Ok(()) => {
                    tracing::info!("Loaded {} again, after a change", self.what);
                    // Files that have changed once more meanwhile may have been read half old and half new.
                    let is_steady = read(self.files, &self.node.runtime.engine.settings()) == found;
                    *self.digest.lock() = if is_steady { found } else { hex_digest(b"") };
                    self.node.announce();
                }
                Err(cause) if std::mem::replace(&mut *self.refused.lock(), found.clone()) != found => {
                    tracing::warn!("A change to {} is not in effect: {cause}", self.what);
                }
                Err(_) => {}
            }
        }
        *self.looked.lock() = Some(Instant::now());
    }
}
