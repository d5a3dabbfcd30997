//! Scripts and functions: what is loaded, and what is running. The language itself is in `redshank-lua`.
//!
//! An interpreter is locked before its catalog. A running script holds only the interpreter, so whatever must answer
//! beside it reads the catalog alone.
//!
//! Each gate has interpreters of its own. A library that may keep state runs in one that all share, and so its functions
//! run one at a time.

mod busy;
mod cache;
mod libraries;
mod reach;
mod run;
mod shebang;

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

pub(crate) use libraries::{Library, OnConflict};
use parking_lot::Mutex;
pub(crate) use reach::Reach;
use redshank_lua::{Handle, ScriptFlags, Vm};
use redshank_resp::{Request, number::parse_int};
use redshank_store::ReadMostly;
pub(crate) use run::{Invocation, Program};
pub(crate) use shebang::of_library as library_name;

use crate::{
    Context, Engine, State,
    command::{Command, Flags},
};

/// An interpreter that has grown past this, and to twice its live data, is collected before it is left idle.
const IDLE_GARBAGE: usize = 16 << 20;

pub(crate) struct Scripting {
    /// These two are by gate.
    scripts: Box<[Interpreter]>,
    stateless_functions: Box<[Interpreter]>,
    pub cache: ReadMostly<cache::Cache>,
    /// It has every library.
    pub functions: Interpreter,
    pub libraries: ReadMostly<libraries::Libraries>,
    pub busy: busy::BusyScripts,
    /// Set by DEBUG, for tests.
    pub allows_any_command: AtomicBool,
}

impl Scripting {
    pub fn new(workers: usize) -> Self {
        let gates = if workers > 1 { workers + 1 } else { 1 };
        let interpreters = || (0..gates).map(|_| Interpreter::default()).collect();
        Self {
            scripts: interpreters(),
            stateless_functions: interpreters(),
            cache: ReadMostly::new(cache::Cache::default(), gates),
            functions: Interpreter::default(),
            libraries: ReadMostly::new(libraries::Libraries::default(), gates),
            busy: Mutex::default(),
            allows_any_command: AtomicBool::new(false),
        }
    }

    /// Room for what each gate's interpreter compiles at its first use there.
    fn handles(&self) -> Handles {
        self.scripts.iter().map(|_| OnceLock::new()).collect()
    }
}

type Handles = Box<[OnceLock<Handle>]>;

/// It takes no memory until its first use.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Interpreter {
    vm: Mutex<Option<Vm>>,
    memory: AtomicUsize,
    /// The memory after the last whole collection.
    live: AtomicUsize,
}

impl Interpreter {
    #[inline]
    pub fn with<R>(&self, memory_limit: usize, work: impl FnOnce(&mut Vm) -> R) -> R {
        let mut vm = self.vm.lock();
        let vm = vm.get_or_insert_default();
        vm.set_memory_limit(memory_limit);
        let result = work(vm);
        if vm.memory() > IDLE_GARBAGE.max(2 * self.live.load(Relaxed)) {
            vm.collect_garbage();
            self.live.store(vm.memory(), Relaxed);
        }
        self.memory.store(vm.memory(), Relaxed);
        result
    }

    /// Empties it, and frees it on another thread. Everything must be held, so that no script runs.
    fn reset(&self, engine: &Engine) {
        if let Some(vm) = self.vm.lock().take() {
            self.live.store(0, Relaxed);
            engine.reclaimer.drop_later(vm, 0, self.memory.swap(0, Relaxed));
        }
    }
}

/// What INFO reports about scripts. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct ScriptMemory {
    pub script_vm: usize,
    pub function_vm: usize,
    pub script_sources: usize,
    pub library_sources: usize,
    pub scripts: usize,
    pub libraries: usize,
    pub functions: usize,
}

impl Engine {
    pub fn script_memory(&self) -> ScriptMemory {
        let Scripting { scripts, stateless_functions, functions, cache, libraries, .. } = &self.scripting;
        let (cached, script_sources) = cache.read(self.workers).size();
        let libraries = libraries.read(self.workers);
        ScriptMemory {
            script_vm: scripts.iter().map(|it| it.memory.load(Relaxed)).sum(),
            function_vm: stateless_functions.iter().chain([functions]).map(|it| it.memory.load(Relaxed)).sum(),
            script_sources,
            library_sources: libraries.all().map(|library| library.source.len()).sum(),
            scripts: cached,
            libraries: libraries.all().len(),
            functions: libraries.function_count(),
        }
    }
}

impl Context<'_> {
    /// The index of its gate's interpreters.
    #[inline]
    pub(crate) fn interpreter(&self) -> usize {
        self.session.worker.min(self.engine.scripting.scripts.len() - 1)
    }

    /// A script command's flags, as the script that it names has declared them.
    pub(crate) fn script_flags(&self, command: &Command, request: &Request) -> Flags {
        let (named, scripting) = (request.get(1).unwrap_or_default(), &self.engine.scripting);
        let declared = match command.name {
            "eval" | "eval_ro" => shebang::of_script(named).unwrap_or_default(),
            "evalsha" | "evalsha_ro" => scripting.cache.read(self.interpreter()).by_sha(named).and_then(|it| it.flags),
            _ => scripting.libraries.read(self.interpreter()).function(named).and_then(|it| it.program.flags),
        };
        let mut flags = command.flags - Flags::STALE;
        if let Some(declared) = declared {
            flags.remove(Flags::MAY_REPLICATE);
            flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
            flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
            flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        }
        flags
    }

    /// What a script command must hold. The answer lasts for as long as the gate is held.
    pub(crate) fn script_reach(&self, command: &Command, request: &Request) -> Reach {
        let (named, Engine { scripting, commands, .. }) = (request.get(1).unwrap_or_default(), self.engine);
        // A monitor sees a script's commands together.
        if self.engine.state().contains(State::MONITORED) || scripting.allows_any_command.load(Relaxed) {
            return Reach::Everything;
        }
        let keys = request.get(2).and_then(parse_int).and_then(|count| u32::try_from(count).ok()).unwrap_or(0);
        let reach = |plan: &reach::Plan| plan.reach(commands, request, keys as usize);
        let known = match command.name {
            "eval" | "eval_ro" => scripting.cache.read(self.interpreter()).by_source(named).map(|it| reach(&it.plan)),
            "evalsha" | "evalsha_ro" => {
                scripting.cache.read(self.interpreter()).by_sha(named).map(|it| reach(&it.plan))
            }
            _ => scripting.libraries.read(self.interpreter()).function(named).map(|it| reach(&it.plan)),
        };
        known.unwrap_or(Reach::Everything)
    }
}
