//! Where a sentinel keeps its state: in its configuration file, as Redis's does, or in `sentinel-state-file`.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use redshank_config::{Config, Problem, UserLine};
use redshank_engine::Engine;
use redshank_resp::words;
use redshank_sentinel::Setup;

use crate::{
    persistence::files::Replacement,
    saving::{SaveError, Saved},
};

pub enum Storage {
    ConfigFile(PathBuf),
    StateFile(PathBuf),
}

/// What the `sentinel` lines of a configuration say.
pub fn read_setup(config: &Config) -> Result<Setup, Problem> {
    parse(&config.sentinel, config.is_managed())
}

fn parse(lines: &[UserLine], takes_names: bool) -> Result<Setup, Problem> {
    Setup::parse(lines.iter().map(|line| &line.words), takes_names).map_err(|error| {
        let origin = lines[error.line].origin.clone();
        Problem { file: origin.file, line: origin.line, setting: "sentinel".into(), message: error.cause }
    })
}

impl Storage {
    pub fn new(config: &Config, config_file: Option<&Path>) -> Result<Self, String> {
        match (&config.sentinel_state_file, config_file) {
            (Some(file), _) => Ok(Self::StateFile(config.dir.join(file))),
            (None, Some(file)) => Ok(Self::ConfigFile(file.into())),
            (None, None) => {
                Err("A sentinel needs a configuration file that it can write, or sentinel-state-file".into())
            }
        }
    }

    pub fn load(&self, config: &Config) -> Result<Setup, String> {
        let mut setup = read_setup(config).map_err(|problem| problem.to_string())?;
        let Self::StateFile(path) = self else { return Ok(setup) };
        let text = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(setup),
            read => read.map_err(|error| format!("Cannot read {}: {error}", path.display()))?,
        };
        let stored = redshank_config::parse(&text).map_err(|mut problems| problems.remove(0));
        let learnt = stored.and_then(|stored| parse(&stored.sentinel, true));
        setup.recall(learnt.map_err(|problem| Problem { file: path.display().to_string(), ..problem }.to_string())?);
        Ok(setup)
    }

    /// Returns once it is on disk. A failure leaves the old file.
    pub fn store(&self, engine: &Engine, setup: Setup) -> Saved {
        let (path, written) = match self {
            Self::ConfigFile(path) => {
                let line = |words| UserLine { words, origin: Default::default() };
                let sentinel = setup.lines().into_iter().map(line).collect();
                (path, engine.write_config(Config { sentinel, ..engine.settings().config.clone() }, path))
            }
            Self::StateFile(path) => (path, write_state(path, &setup.learnt())),
        };
        written.map_err(|error| SaveError::new(path, error))
    }
}

fn write_state(path: &Path, learnt: &Setup) -> io::Result<()> {
    let line = |line: Vec<Vec<u8>>| {
        line.iter().fold("sentinel".to_owned(), |text, word| text + " " + &words::quote(word)) + "\n"
    };
    let mut file = Replacement::begin(path)?;
    file.write_all(learnt.lines().into_iter().map(line).collect::<String>().as_bytes())?;
    file.commit()
}
