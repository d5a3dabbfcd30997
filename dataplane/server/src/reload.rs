//! Takes up a changed ACL file or certificate while the server runs. A file with a fault leaves the old in effect.

use std::{
    fs,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redshank_config::Config;

use crate::{net::tls::Tls, sentinel::hex_digest, server::Server};

pub struct Reloads {
    pub users: Arc<Watched>,
    pub tls: Arc<Watched>,
}

/// Files that are loaded together.
pub struct Watched {
    what: &'static str,
    files: fn(&Config) -> Vec<&Option<PathBuf>>,
    interval: fn(&Config) -> u64,
    load: fn(&Server) -> Result<(), String>,
    /// Of the files that are in effect.
    digest: Mutex<String>,
    /// When the last look ended, unless one is running.
    looked: Mutex<Option<Instant>>,
    /// Of the files that were last refused, so that a lasting fault is logged once.
    refused: Mutex<String>,
}

impl Reloads {
    /// It must come before the files are first loaded, so that a change in between is not missed.
    pub fn new(config: &Config) -> Self {
        let watch = |what, files, interval, load| {
            let (digest, looked, refused) = (Mutex::default(), Mutex::new(Some(Instant::now())), Mutex::default());
            let watched = Watched { what, files, interval, load, digest, looked, refused };
            *watched.digest.lock() = watched.read(config);
            Arc::new(watched)
        };
        Self {
            users: watch("the ACL file", |it| vec![&it.aclfile], |it| it.aclfile_reload_interval, load_users),
            tls: watch("the TLS files", tls_files, |it| it.tls_auto_reload_interval, load_tls),
        }
    }

    pub fn tick(&self, server: &'static Server) {
        let settings = server.engine.settings();
        for watched in [&self.users, &self.tls] {
            let interval = Duration::from_secs((watched.interval)(&settings));
            if !interval.is_zero() && watched.looked.lock().take_if(|at| at.elapsed() >= interval).is_some() {
                let watched = watched.clone();
                server.control.spawn_blocking(move || watched.look(server));
            }
        }
    }
}

fn tls_files(config: &Config) -> Vec<&Option<PathBuf>> {
    let Config { tls_cert_file, tls_key_file, tls_ca_cert_file, tls_client_cert_file, tls_client_key_file, .. } =
        config;
    vec![tls_cert_file, tls_key_file, tls_ca_cert_file, tls_client_cert_file, tls_client_key_file]
}

fn load_users(server: &Server) -> Result<(), String> {
    let Some(path) = server.engine.settings().aclfile.clone() else { return Ok(()) };
    server.blocking_exclusively(|cx| cx.reload_users(&path))
}

/// With everything held, as a CONFIG SET may be naming other files.
fn load_tls(server: &Server) -> Result<(), String> {
    let loaded = server.blocking_exclusively(|cx| Tls::prepare(cx.settings()).map(|new| server.net.tls.install(new)));
    loaded.map_err(|(setting, cause)| format!("{setting}: {cause}"))
}

impl Watched {
    pub fn digest(&self) -> String {
        self.digest.lock().clone()
    }

    /// The digest of the files as they are now. It is empty if none is set.
    fn read(&self, config: &Config) -> String {
        let files: Vec<_> = (self.files)(config).into_iter().flatten().map(fs::read).collect();
        if files.is_empty() {
            String::new()
        } else {
            hex_digest(&files.into_iter().flatten().flatten().collect::<Vec<_>>())
        }
    }

    fn look(&self, server: &Server) {
        let found = self.read(&server.engine.settings());
        if found != self.digest() {
            match (self.load)(server) {
                Ok(()) => {
                    tracing::info!("Loaded {} again, after a change", self.what);
                    // Files that have changed once more meanwhile may have been read half old and half new.
                    let is_steady = self.read(&server.engine.settings()) == found;
                    *self.digest.lock() = if is_steady { found } else { hex_digest(b"") };
                    server.announce_status();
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
