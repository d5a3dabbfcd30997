//! The AOF's folder. The manifest is the truth: it is replaced atomically, a file is durable before the manifest names
//! it, and a file is removed only after a durable manifest has ceased to.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use redshank_config::Config;
use redshank_formats::aof::{Manifest, Part};

use super::FolderLock;
use crate::persistence::files::{self, Replacement};

pub struct Folder {
    path: PathBuf,
    /// What the files' names begin with.
    stem: String,
    pub manifest: Manifest,
    /// The highest sequence numbers that have been used. After a failure, the manifest on disk may have any of them.
    last_base: u64,
    last_increment: u64,
}

impl Folder {
    /// Reads the manifest, if there is one.
    pub fn open(config: &Config) -> io::Result<Self> {
        Self::at(config.dir.join(&config.appenddirname), config.appendfilename.to_string_lossy().into_owned())
    }

    pub fn at(path: PathBuf, stem: String) -> io::Result<Self> {
        let mut folder = Self { path, stem, manifest: Manifest::default(), last_base: 0, last_increment: 0 };
        let path = folder.manifest_path();
        let failed = |cause: &dyn Display| io::Error::other(format!("{}: {cause}", path.display()));
        folder.manifest = match redshank_config::read_lines(&path) {
            Ok(text) => Manifest::parse(&text).map_err(|error| failed(&error))?,
            Err(error) if error.kind() == ErrorKind::NotFound => Manifest::default(),
            Err(error) => return Err(failed(&error)),
        };
        folder.last_base = folder.manifest.base.as_ref().map_or(0, |base| base.sequence);
        folder.last_increment = folder.manifest.increments.last().map_or(0, |last| last.sequence);
        Ok(folder)
    }

    pub(super) fn lock(&self) -> Option<FolderLock> {
        FolderLock::shared(&self.path)
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    pub fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    /// Where an increment is written until there is a base for it.
    pub fn unlisted_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.incr", self.stem))
    }

    pub fn has_log(&self) -> bool {
        self.manifest.parts().count() > 0
    }

    pub fn size(&self) -> u64 {
        self.manifest.parts().filter_map(|part| fs::metadata(self.path_of(part)).ok()).map(|it| it.len()).sum()
    }

    fn files(&self) -> impl Iterator<Item = (String, PathBuf)> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
    }

    /// Whether a name is one that this log gives its bases and increments.
    fn is_own(&self, name: &str) -> bool {
        let numbered = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
        numbered.is_some_and(|(number, kind)| {
            number.parse::<u64>().is_ok() && matches!(kind, "base.rdb" | "base.aof" | "incr.aof")
        })
    }

    /// A file of logged writes that has lost its manifest.
    pub fn orphan(&self) -> Option<PathBuf> {
        let has_writes = |path: &Path| fs::metadata(path).is_ok_and(|it| it.len() > 0);
        self.files()
            .find(|(name, path)| self.is_own(name) && name.ends_with(".incr.aof") && has_writes(path))
            .map(|(_, path)| path)
    }

    pub fn create(&self) -> io::Result<()> {
        match fs::create_dir(&self.path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome.and_then(|()| files::sync_folder(self.path.parent().unwrap_or(&self.path))),
        }
    }

    /// Numbers later bases above this one.
    pub fn skip_base(&mut self, base: &Part) {
        self.last_base = self.last_base.max(base.sequence);
    }

    pub fn next_base(&mut self) -> Part {
        self.last_base += 1;
        Part { name: format!("{}.{}.base.rdb", self.stem, self.last_base), sequence: self.last_base }
    }

    pub fn next_increment(&mut self) -> Part {
        self.last_increment += 1;
        Part { name: format!("{}.{}.incr.aof", self.stem, self.last_increment), sequence: self.last_increment }
    }

    /// Makes the log go on in a new increment, whose file exists.
    pub fn add_increment(&mut self, part: Part) -> io::Result<()> {
        let increments = self.manifest.increments.iter().cloned().chain([part]).collect();
        self.commit(Manifest { increments, ..self.manifest.clone() })
    }

    /// Makes a base, and what was logged since its instant, the whole log.
    pub fn replace(&mut self, base: Part, increment: Option<Part>) -> io::Result<()> {
        let old = self.manifest.clone();
        self.commit(Manifest { base: Some(base), increments: increment.into_iter().collect(), history: Vec::new() })?;
        for (name, path) in self.files() {
            let was_used = self.is_own(&name) || old.parts().chain(&old.history).any(|part| part.name == name);
            if was_used && !self.manifest.parts().any(|part| part.name == name) {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    /// Takes in the single file that servers before Redis 7 wrote, as the base.
    pub fn adopt(&mut self, file: &Path) -> io::Result<()> {
        let base = Part { name: self.stem.clone(), sequence: 1 };
        let inside = self.path_of(&base);
        self.create()?;
        let _ = fs::remove_file(&inside);
        if fs::hard_link(file, &inside).is_err() {
            fs::copy(file, &inside)?;
        }
        File::open(&inside)?.sync_all()?;
        self.commit(Manifest { base: Some(base), ..Manifest::default() })?;
        self.last_base = 1;
        fs::remove_file(file)
    }

    pub fn remove_leftovers(&self) {
        files::remove_leftovers_in(&self.path, &format!("temp-{}", self.stem));
    }

    fn commit(&mut self, manifest: Manifest) -> io::Result<()> {
        files::sync_folder(&self.path)?;
        let mut file = Replacement::begin(&self.manifest_path())?;
        file.write_all(manifest.to_text().as_bytes())?;
        file.commit()?;
        self.manifest = manifest;
        Ok(())
    }
}
