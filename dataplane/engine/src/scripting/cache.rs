//! Compiled scripts, by SHA1. Those of SCRIPT LOAD stay until a flush, and of the rest only the most recently used.

use std::sync::Arc;

use foldhash::HashMap;
use redshank_lua::{Handle, ScriptFlags, Style, Vm, sha1_hex};

use super::{Interpreter, Program, SCRIPT_INTERPRETERS, shebang};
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
    /// What each interpreter has yet to release of evicted scripts.
    evicted: [Vec<Handle>; SCRIPT_INTERPRETERS],
}

struct Script {
    source: Arc<[u8]>,
    flags: Option<ScriptFlags>,
    /// An interpreter compiles it at its first use there.
    handles: [Option<Handle>; SCRIPT_INTERPRETERS],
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
        self.scripts.get(&normalized(sha)?)?.flags
    }

    /// Counts as a use. `vm` must be the context's interpreter, as in [`Cache::add`].
    #[inline]
    pub fn program(&mut self, cx: &Context, vm: &mut Vm, sha: &[u8]) -> Result<Option<Program>> {
        let Some(script) = normalized(sha).and_then(|sha| self.scripts.get_mut(&sha)) else { return Ok(None) };
        self.uses += 1;
        script.last_use = self.uses;
        let handle = match &mut script.handles[cx.interpreter()] {
            Some(handle) => *handle,
            absent => *absent.insert(compile(vm, &mut self.evicted[cx.interpreter()], &script.source)?),
        };
        Ok(Some(Program { handle, style: Style::Eval, flags: script.flags }))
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
        let mut handles = [None; _];
        handles[cx.interpreter()] = Some(compile(vm, &mut self.evicted[cx.interpreter()], source)?);
        if !is_pinned {
            self.make_room(cx);
            self.unpinned.push(sha);
        }
        let source = Arc::<[u8]>::from(source);
        self.source_bytes += source.len();
        self.by_source.insert(source.clone(), sha);
        self.scripts.insert(sha, Script { source, flags, handles, last_use: 0 });
        Ok(sha)
    }

    fn make_room(&mut self, cx: &Context) {
        if self.unpinned.len() >= MAX_UNPINNED
            && let Some(oldest) = (0..self.unpinned.len()).min_by_key(|&at| self.scripts[&self.unpinned[at]].last_use)
            && let Some(script) = self.scripts.remove(&self.unpinned.swap_remove(oldest))
        {
            self.by_source.remove(&script.source);
            self.source_bytes -= script.source.len();
            self.evicted.iter_mut().zip(script.handles).for_each(|(evicted, handle)| evicted.extend(handle));
            cx.count(Count::EvictedScripts, 1);
        }
    }
}

fn compile(vm: &mut Vm, evicted: &mut Vec<Handle>, source: &[u8]) -> Result<Handle> {
    evicted.drain(..).for_each(|handle| vm.release(handle));
    vm.compile(shebang::body(source)).map_err(Error::coded)
}

impl<'a> Context<'a> {
    #[inline]
    fn interpreter(&self) -> usize {
        self.session.worker % self.engine.workers % SCRIPT_INTERPRETERS
    }

    /// Works with this worker's interpreter of scripts.
    #[inline]
    pub(crate) fn with_script_vm<R>(&mut self, work: impl FnOnce(&mut Self, &mut Vm) -> R) -> R {
        let interpreter: &'a Interpreter = &self.engine.scripting.scripts[self.interpreter()];
        interpreter.with(self.settings().lua_memory_limit, |vm| work(self, vm))
    }
}

impl Engine {
    pub(crate) fn flush_scripts(&self) {
        Interpreter::reset(&self.scripting.scripts, &self.scripting.cache, self);
    }
}
