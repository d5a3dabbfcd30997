//! The libraries of functions. A change to them happens in full or not at all.

use std::{collections::BTreeMap, time::Duration};

use foldhash::{HashMap, HashSet};
use redshank_lua::{Handle, Registered, Style, Vm};
use smallvec::SmallVec;

use super::{Handles, Program, Reach, reach::Plan, shebang};
use crate::{Context, Engine, Error, Origin, Result};

/// How long a library's own code may run. One that a primary or a file has already accepted gets longer.
const CLIENT_PATIENCE: Duration = Duration::from_millis(500);
const REPLAY_PATIENCE: Duration = Duration::from_secs(60);

/// Each function's plan takes a look at the whole survey, so the functions times the bytes of source are bounded.
const MOST_TO_PLAN: usize = 1 << 26;

const NOT_FOUND: Error = Error::fixed("ERR Function not found");

#[derive(Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Library>,
    /// By their names in lower case.
    functions: HashMap<Box<[u8]>, Function>,
}

pub struct Function {
    /// In the interpreter that all share.
    pub program: Program,
    pub plan: Plan,
    library: String,
    handles: Handles,
}

pub struct Library {
    pub name: String,
    pub source: Vec<u8>,
    pub functions: Vec<Registered>,
}

/// What becomes of the libraries that are there when others are added.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnConflict {
    Refuse,
    ReplaceNamesakes,
    ReplaceAll,
}

fn key(function: &Registered) -> Box<[u8]> {
    function.name.to_ascii_lowercase().into_bytes().into()
}

impl Library {
    fn load(vm: &mut Vm, name: String, source: &[u8], patience: Duration) -> Result<Self> {
        let functions = vm.load_library(shebang::body(source), patience).map_err(Error::coded)?;
        if functions.is_empty() {
            return Err(Error::fixed("ERR No functions registered"));
        }
        Ok(Self { name, source: source.into(), functions })
    }

    fn release(self, vm: &mut Vm) {
        self.functions.iter().for_each(|function| vm.release(function.handle));
    }
}

impl Libraries {
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Library> + Clone {
        self.by_name.values()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Function> {
        let name: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&name[..])
    }

    /// A function's handle in a gate's own interpreter, which loads the library at its first use there.
    fn handle_in(&self, interpreter: usize, vm: &mut Vm, function: &Function) -> Result<Handle> {
        if function.handles[interpreter].get().is_none() {
            let source = shebang::body(&self.by_name[&function.library].source);
            for loaded in vm.load_library(source, REPLAY_PATIENCE).map_err(Error::coded)? {
                let own = self.functions.get(&key(&loaded)).filter(|it| it.library == function.library);
                own.map(|function| function.handles[interpreter].get_or_init(|| loaded.handle));
            }
        }
        function.handles[interpreter].get().copied().ok_or(NOT_FOUND)
    }

    /// Empties the gates' own interpreters, after a library has gone.
    fn unload(&mut self, engine: &Engine) {
        engine.scripting.stateless_functions.iter().for_each(|interpreter| interpreter.reset(engine));
        self.functions.values_mut().for_each(|function| function.handles = engine.scripting.handles());
    }

    fn remove(&mut self, vm: &mut Vm, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        library.functions.iter().for_each(|function| _ = self.functions.remove(&key(function)));
        library.release(vm);
        true
    }

    /// The names of the libraries that must make way for new ones, unless something forbids adding those.
    fn displaced_by(&self, new: &[Library], on_conflict: OnConflict) -> Result<Vec<String>> {
        let displaced: Vec<_> = match on_conflict {
            OnConflict::ReplaceAll => self.all().collect(),
            _ => new.iter().filter_map(|library| self.by_name.get(&library.name)).collect(),
        };
        let freed: HashSet<_> = displaced.iter().flat_map(|library| &library.functions).map(key).collect();
        let (mut names, mut keys) = (HashSet::default(), HashSet::default());
        for Library { name, functions, .. } in new {
            if !names.insert(name) || (on_conflict == OnConflict::Refuse && self.contains(name)) {
                return Err(Error::new(format_args!("Library {name} already exists")));
            }
            for (function, key) in functions.iter().map(|function| (function, key(function))) {
                if (self.functions.contains_key(&key) && !freed.contains(&key)) || !keys.insert(key) {
                    return Err(Error::new(format_args!("Function {} already exists", function.name)));
                }
            }
        }
        Ok(displaced.into_iter().map(|library| library.name.clone()).collect())
    }

    fn insert(&mut self, engine: &Engine, vm: &mut Vm, library: Library) {
        let is_planned = engine.workers > 1 && library.functions.len() * library.source.len() <= MOST_TO_PLAN;
        let survey = is_planned.then(|| vm.survey(shebang::body(&library.source), Style::Function));
        let survey = survey.unwrap_or_default();
        let least = if survey.keeps_state() { Reach::AnyKey } else { Reach::Declared };
        for function in &library.functions {
            let program = Program { handle: function.handle, style: Style::Function, flags: Some(function.flags) };
            let plan = Plan::new(&engine.commands, survey.calls_of(&function.name), least);
            let (library, handles) = (library.name.clone(), engine.scripting.handles());
            self.functions.insert(key(function), Function { program, plan, library, handles });
        }
        self.by_name.insert(library.name.clone(), library);
    }
}

impl Engine {
    pub(crate) fn add_libraries(
        &self,
        sources: &[impl AsRef<[u8]>],
        on_conflict: OnConflict,
        origin: Origin,
    ) -> Result {
        let patience = if origin == Origin::Client { CLIENT_PATIENCE } else { REPLAY_PATIENCE };
        self.scripting.functions.with(self.settings().lua_memory_limit, |vm| {
            let mut new = Vec::new();
            let loaded = sources.iter().map(AsRef::as_ref).try_for_each(|source| {
                Library::load(vm, shebang::of_library(source)?, source, patience).map(|library| new.push(library))
            });
            let mut libraries = self.scripting.libraries.write();
            let displaced = loaded.and_then(|()| libraries.displaced_by(&new, on_conflict));
            let displaced = displaced.inspect_err(|_| new.drain(..).for_each(|library| library.release(vm)))?;
            displaced.iter().for_each(|name| _ = libraries.remove(vm, name));
            if !displaced.is_empty() {
                libraries.unload(self);
            }
            new.into_iter().for_each(|library| libraries.insert(self, vm, library));
            Ok(())
        })
    }

    /// Tells whether it was there. Everything must be held.
    pub(crate) fn remove_library(&self, name: &str) -> bool {
        self.scripting.functions.with(self.settings().lua_memory_limit, |vm| {
            let mut libraries = self.scripting.libraries.write();
            libraries.remove(vm, name).then(|| libraries.unload(self)).is_some()
        })
    }

    /// Adds a library from a file, in place of any with its name.
    pub fn load_functions(&self, source: &[u8], may_replace: bool) -> Result<(), String> {
        let on_conflict = if may_replace { OnConflict::ReplaceNamesakes } else { OnConflict::Refuse };
        let loaded = self.add_libraries(&[source], on_conflict, Origin::Replay);
        loaded.map_err(|error| String::from_utf8_lossy(error.message()).into())
    }

    /// The source of each library. They change only while the whole keyspace is held.
    pub fn function_sources(&self) -> Vec<Vec<u8>> {
        self.scripting.libraries.read(self.workers).all().map(|library| library.source.clone()).collect()
    }

    pub fn flush_functions(&self) {
        let scripting = &self.scripting;
        scripting.stateless_functions.iter().chain([&scripting.functions]).for_each(|it| it.reset(self));
        self.reclaimer.drop_later(std::mem::take(&mut *scripting.libraries.write()), 0, 0);
    }
}

impl Context<'_> {
    /// Works with a function and its interpreter. Whoever holds no more than its declared keys gets its gate's own.
    pub(crate) fn with_function(
        &mut self,
        name: &[u8],
        work: impl FnOnce(&mut Self, &mut Vm, Program) -> Result,
    ) -> Result {
        let (scripting, gate) = (&self.engine.scripting, self.interpreter());
        let is_alone = self.access.holds_everything() || self.access.is_roaming();
        let interpreter = if is_alone { &scripting.functions } else { &scripting.stateless_functions[gate] };
        interpreter.with(self.settings().lua_memory_limit, |vm| {
            let libraries = scripting.libraries.read(gate);
            let function = libraries.function(name).ok_or(NOT_FOUND)?;
            debug_assert!(is_alone || function.plan.may_run_beside_others());
            let handle = if is_alone { function.program.handle } else { libraries.handle_in(gate, vm, function)? };
            let program = Program { handle, ..function.program };
            drop(libraries);
            work(self, vm, program)
        })
    }
}
