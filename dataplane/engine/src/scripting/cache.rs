//! Compiled scripts, by SHA1. Those of SCRIPT LOAD stay until a flush, and of the rest only the most recently used.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use redshank_lua::{Handle, ScriptFlags, Style, Vm, sha1_hex};

use super::{Handles, Interpreter, Program, Reach, reach::Plan, shebang};
use crate::{Context, Engine, Error, Result, stats::Count};

const MAX_UNPINNED: usize = 500;

pub type Sha = [u8; 40];

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Sha, Arc<Script>>,
    /// Spares EVAL the cost of SHA1.
    by_source: HashMap<Arc<[u8]>, Arc<Script>>,
    unpinned: Vec<Arc<Script>>,
    source_bytes: usize,
    /// The clock by which uses are timed. It moves so seldom that a use need not write to the script.
    additions: u64,
    /// What each interpreter has yet to release of evicted scripts.
    evicted: Mutex<HashMap<usize, Vec<Handle>>>,
}

pub struct Script {
    sha: Sha,
    pub source: Arc<[u8]>,
    pub flags: Option<ScriptFlags>,
    pub plan: Plan,
    handles: Handles,
    /// Twice the additions until then, and one more if it has been used since it was added itself.
    last_use: AtomicU64,
}

impl Cache {
    /// The number of scripts and of their bytes.
    pub fn size(&self) -> (usize, usize) {
        (self.scripts.len(), self.source_bytes)
    }

    #[inline]
    pub fn by_sha(&self, sha: &[u8]) -> Option<&Script> {
        self.scripts.get(&Sha::try_from(sha).ok()?.map(|digit| digit.to_ascii_lowercase())).map(|script| &**script)
    }

    #[inline]
    pub fn by_source(&self, source: &[u8]) -> Option<&Script> {
        self.by_source.get(source).map(|script| &**script)
    }

    /// Counts as a use. `vm` must be the context's interpreter, as in [`Cache::add`].
    #[inline]
    pub fn program(&self, cx: &Context, vm: &mut Vm, script: &Script) -> Result<Program> {
        if script.last_use.load(Relaxed) != 2 * self.additions + 1 {
            script.last_use.store(2 * self.additions + 1, Relaxed);
        }
        let known = &script.handles[cx.interpreter()];
        let handle = known.get().copied().map_or_else(|| self.compile(cx, vm, &script.source), Ok)?;
        Ok(Program { handle: *known.get_or_init(|| handle), style: Style::Eval, flags: script.flags })
    }

    /// Compiles a script unless it is here already.
    pub fn add(&mut self, cx: &Context, vm: &mut Vm, source: &[u8], is_pinned: bool) -> Result<(Sha, Program)> {
        let program = |script: &Script, handle| Program { handle, style: Style::Eval, flags: script.flags };
        if let Some(script) = self.by_source.get(source) {
            self.unpinned.retain(|other| !(is_pinned && Arc::ptr_eq(other, script)));
            return Ok((script.sha, self.program(cx, vm, script)?));
        }
        let (flags, sha) = (shebang::of_script(source)?, sha1_hex(source));
        if self.scripts.contains_key(&sha) {
            return Err(Error::fixed("ERR Another script has the same SHA1"));
        }
        let (handle, handles) = (self.compile(cx, vm, source)?, cx.engine.scripting.handles());
        handles[cx.interpreter()].get_or_init(|| handle);
        let calls = (cx.engine.workers > 1).then(|| vm.survey(shebang::body(source), Style::Eval).calls()).flatten();
        let plan = Plan::new(&cx.engine.commands, calls, Reach::Declared);
        self.additions += 1;
        let last_use = AtomicU64::new(2 * self.additions);
        let script = Arc::new(Script { sha, source: source.into(), flags, plan, handles, last_use });
        if !is_pinned {
            self.make_room(cx);
            self.unpinned.push(script.clone());
        }
        self.source_bytes += source.len();
        self.by_source.insert(script.source.clone(), script.clone());
        self.scripts.insert(sha, script.clone());
        Ok((sha, program(&script, handle)))
    }

    fn make_room(&mut self, cx: &Context) {
        if self.unpinned.len() >= MAX_UNPINNED
            && let Some(oldest) = (0..self.unpinned.len()).min_by_key(|&at| self.unpinned[at].last_use.load(Relaxed))
        {
            let script = self.unpinned.swap_remove(oldest);
            self.scripts.remove(&script.sha);
            self.by_source.remove(&script.source);
            self.source_bytes -= script.source.len();
            for (interpreter, handle) in script.handles.iter().enumerate() {
                self.evicted.get_mut().entry(interpreter).or_default().extend(handle.get());
            }
            cx.count(Count::EvictedScripts, 1);
        }
    }

    #[cold]
    fn compile(&self, cx: &Context, vm: &mut Vm, source: &[u8]) -> Result<Handle> {
        let evicted = self.evicted.lock().remove(&cx.interpreter());
        evicted.into_iter().flatten().for_each(|handle| vm.release(handle));
        vm.compile(shebang::body(source)).map_err(Error::coded)
    }
}

impl<'a> Context<'a> {
    /// Works with this gate's interpreter of scripts.
    #[inline]
    pub(crate) fn with_script_vm<R>(&mut self, work: impl FnOnce(&mut Self, &mut Vm) -> R) -> R {
        let interpreter: &'a Interpreter = &self.engine.scripting.scripts[self.interpreter()];
        interpreter.with(self.settings().lua_memory_limit, |vm| work(self, vm))
    }
}

impl Engine {
    /// Everything must be held.
    pub(crate) fn flush_scripts(&self) {
        self.scripting.scripts.iter().for_each(|interpreter| interpreter.reset(self));
        self.reclaimer.drop_later(std::mem::take(&mut *self.scripting.cache.write()), 0, 0);
    }
}
