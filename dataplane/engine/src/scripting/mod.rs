//! Scripts and functions: what is loaded, and what is running. The language itself is in `redshank-lua`.
//!
//! An interpreter is locked before its catalog. A running script holds only the interpreter, so whatever must answer
//! beside it reads the catalog alone.
//!
//! Functions share one interpreter, as a library may keep state. Scripts keep none, so each worker has its own: they
//! still run one at a time, but a heap that moves between cores would cost a quarter of their speed.

mod cache;
mod libraries;
mod run;
mod shebang;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

pub(crate) use libraries::{Library, OnConflict};
use parking_lot::Mutex;
use redshank_lua::{ScriptFlags, Style, Vm};
use redshank_resp::Request;
pub(crate) use run::{Busy, Invocation, Program};
pub(crate) use shebang::of_library as library_name;

use crate::{
    Engine, Error,
    command::{Command, Flags},
};

/// More workers than this share them, since each holds its own copy of the compiled scripts.
const SCRIPT_INTERPRETERS: usize = 8;
/// An interpreter that has grown past this, and to twice its live data, is collected before it is left idle.
const IDLE_GARBAGE: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Scripting {
    scripts: [Interpreter; SCRIPT_INTERPRETERS],
    pub cache: Mutex<cache::Cache>,
    pub functions: Interpreter,
    pub libraries: Mutex<libraries::Libraries>,
    /// The script that has run past `busy-reply-threshold`.
    pub busy: Mutex<Option<Busy>>,
    /// Set by DEBUG, for tests.
    pub allows_any_command: AtomicBool,
}

/// It takes no memory until its first use.
#[derive(Default)]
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

    /// Empties some together with their catalog, and frees them on another thread.
    fn reset<C: Default + Send + 'static>(all: &[Self], catalog: &Mutex<C>, engine: &Engine) {
        let mut guards: Vec<_> = all.iter().map(|it| it.vm.lock()).collect();
        let old = (Vec::from_iter(guards.iter_mut().map(|vm| vm.take())), std::mem::take(&mut *catalog.lock()));
        all.iter().for_each(|it| it.live.store(0, Relaxed));
        engine.reclaimer.drop_later(old, 0, all.iter().map(|it| it.memory.swap(0, Relaxed)).sum());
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
        let Scripting { scripts, functions, cache, libraries, .. } = &self.scripting;
        let (cached, script_sources) = cache.lock().size();
        let libraries = libraries.lock();
        ScriptMemory {
            script_vm: scripts.iter().map(|it| it.memory.load(Relaxed)).sum(),
            function_vm: functions.memory.load(Relaxed),
            script_sources,
            library_sources: libraries.all().map(|library| library.source.len()).sum(),
            scripts: cached,
            libraries: libraries.all().len(),
            functions: libraries.function_count(),
        }
    }

    pub fn busy_error(&self) -> Error {
        Error::fixed(match self.scripting.busy.lock().as_ref().map(|busy| busy.style) {
            Some(Style::Function) => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
            _ => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        })
    }

    /// A script command's flags, as the script that it names has declared them.
    pub(crate) fn script_flags(&self, command: &Command, request: &Request) -> Flags {
        let named = request.get(1).unwrap_or_default();
        let declared = match command.name {
            "eval" | "eval_ro" => shebang::of_script(named).unwrap_or_default(),
            "evalsha" | "evalsha_ro" => self.scripting.cache.lock().flags_of(named),
            _ => self.scripting.libraries.lock().program(named).and_then(|program| program.flags),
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
}
