mod commands;
mod files;
mod manual;
mod options;
mod rewriting;

use std::ffi::OsString;
use std::path::PathBuf;

use redshank_config::{Config, LoadError, Loaded, load};
use tempfile::TempDir;

fn start(args: &[&str]) -> Result<Loaded, LoadError> {
    load(args.iter().map(OsString::from))
}

fn value(config: &Config, name: &str) -> String {
    let [(_, value)] = &config.get(name.as_bytes())[..] else { panic!("{name} is not one setting") };
    String::from_utf8_lossy(value).into()
}

fn set(config: &Config, name: &str, value: &str) -> Result<Config, String> {
    let changed = config.with_changes(&[(name.as_bytes(), value.as_bytes())], false);
    changed.map(|changed| changed.config).map_err(|error| error.to_string())
}

/// A scratch folder whose `main.conf` is the configuration file. `$DIR` in a file stands for the folder.
struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        for (name, text) in files {
            std::fs::write(folder.path(name), text.replace("$DIR", folder.0.path().to_str().unwrap())).unwrap();
        }
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn load(&self) -> Result<Config, String> {
        let loaded = load([self.path("main.conf").into()]);
        let prefix = format!("{}/", self.0.path().display());
        loaded.map(|loaded| loaded.config).map_err(|error| error.to_string().replace(&prefix, ""))
    }
}
