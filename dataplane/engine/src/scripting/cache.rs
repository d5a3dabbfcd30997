//! Compiled scripts, by SHA1. Those of SCRIPT LOAD stay until a flush, and of the rest only the most recently used.

use std::sync::Arc;

use foldhash::HashMap;
use redshank_lua::{ScriptFlags, Style, Vm, sha1_hex};

use super::{Program, shebang};
use crate::{Context, Engine, Error, Result, stats::Count};

const MAX_UNPINNED: usize = 500;

pub type Sha = [u8; 40];

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Sha, Script>,
    /// Spares EVAL the cost of SHA1.
    by_source: HashMap<Arc<[u8]>, Sha>,
    unpinned: Vec<Sha>,
    source_bytes: usize,
    uses: u64,
}

struct Script {
    source: Arc<[u8]>,
    program: Program,
    last_use: u64,
}

#[inline]
fn normalized(sha: &[u8]) -> Option<Sha> {
    Some(Sha::try_from(sha).ok()?.map(|digit| digit.to_ascii_lowercase()))
}

impl Cache {
    /// The number of scripts and of their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.scripts.len(), self.source_bytes)
    }

    pub fn source(&self, sha: &[u8]) -> Option<&[u8]> {
        Some(&self.scripts.get(&normalized(sha)?)?.source)
    }

    #[inline]
    pub fn flags_of(&self, sha: &[u8]) -> Option<ScriptFlags> {
        self.scripts.get(&normalized(sha)?)?.program.flags
    }

    /// Counts as a use.
    #[inline]
    pub fn program(&mut self, sha: &[u8]) -> Option<Program> {
        let script = self.scripts.get_mut(&normalized(sha)?)?;
        self.uses += 1;
        script.last_use = self.uses;
        Some(script.program)
    }

    /// Compiles a script unless it is here already.
    #[inline]
    pub fn add(&mut self, cx: &Context, vm: &mut Vm, source: &[u8], is_pinned: bool) -> Result<Sha> {
        if let Some(&sha) = self.by_source.get(source) {
            if is_pinned {
                self.unpinned.retain(|other| *other != sha);
            }
            return Ok(sha);
        }
        let (flags, sha) = (shebang::of_script(source)?, sha1_hex(source));
        if self.scripts.contains_key(&sha) {
            return Err(Error::fixed("ERR Another script has the same SHA1"));
        }
        let handle = vm.compile(shebang::body(source)).map_err(Error::coded)?;
        if !is_pinned {
            self.make_room(cx, vm);
            self.unpinned.push(sha);
        }
        let source = Arc::<[u8]>::from(source);
        self.source_bytes += source.len();
        self.by_source.insert(source.clone(), sha);
        self.scripts
            .insert(sha, Script { source, program: Program { handle, style: Style::Eval, flags }, last_use: 0 });
        Ok(sha)
    }

    fn make_room(&mut self, cx: &Context, vm: &mut Vm) {
        if self.unpinned.len() >= MAX_UNPINNED
            && let Some(oldest) = (0..self.unpinned.len()).min_by_key(|&at| self.scripts[&self.unpinned[at]].last_use)
            && let Some(script) = self.scripts.remove(&self.unpinned.swap_remove(oldest))
        {
            self.by_source.remove(&script.source);
            self.source_bytes -= script.source.len();
            vm.release(script.program.handle);
            cx.count(Count::EvictedScripts, 1);
        }
    }
}

impl Engine {
    pub(crate) fn flush_scripts(&self) {
        self.scripting.scripts.reset(&self.scripting.cache, self);
    }
}
