//! FCALL and the libraries of functions.

use redshank_formats::{ReadOptions, RestoreError, dump_functions, restore_functions};
use redshank_lua::Style;
use redshank_resp::glob;

use super::{invocation, is_flush_mode};
use crate::{
    commands::prelude::*,
    scripting::{Library, OnConflict, library_name},
};

pub fn fcall(cx: &mut Context, args: Args, out: &mut Reply) -> Result {
    cx.with_function(args.peek(0).unwrap_or_default(), |cx, vm, program| {
        cx.run_script(vm, program, invocation(args, Error::fixed("ERR Bad number of keys provided"))?, out)
    })
}

pub fn load(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    let mut on_conflict = OnConflict::Refuse;
    for option in args.front(args.len() - 1)? {
        if !option.eq_ignore_ascii_case(b"replace") {
            return Err(Error::quoting("ERR Unknown option given: ", option, ""));
        }
        on_conflict = OnConflict::ReplaceNamesakes;
    }
    let source = args.bytes()?;
    let name = library_name(source)?;
    if on_conflict == OnConflict::Refuse && cx.engine().scripting.libraries.read(usize::MAX).contains(&name) {
        return Err(Error::new(format_args!("Library '{name}' already exists")));
    }
    cx.engine().add_libraries(&[source], on_conflict, cx.origin())?;
    cx.count_change();
    out.bulk(name);
    Ok(())
}

fn changed(cx: &mut Timeless, out: &mut Reply) -> Result {
    cx.count_change();
    out.ok();
    Ok(())
}

pub fn delete(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if !cx.engine().remove_library(&String::from_utf8_lossy(args.bytes()?)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    changed(cx, out)
}

pub fn flush(cx: &mut Timeless, args: Args, out: &mut Reply) -> Result {
    if args.len() > 1 {
        return Err(cx.bad_subcommand());
    }
    if !is_flush_mode(args) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    cx.engine().flush_functions();
    changed(cx, out)
}

pub fn dump(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    out.bulk(dump_functions(&cx.engine.function_sources(), cx.settings().rdbcompression).map_err(Error::new)?);
    Ok(())
}

pub fn restore(cx: &mut Timeless, mut args: Args, out: &mut Reply) -> Result {
    if args.len() > 2 {
        return Err(cx.bad_subcommand());
    }
    let payload = args.bytes()?;
    let on_conflict = match args.option().as_deref() {
        None | Some(b"APPEND") => OnConflict::Refuse,
        Some(b"REPLACE") => OnConflict::ReplaceNamesakes,
        Some(b"FLUSH") => OnConflict::ReplaceAll,
        _ => return Err(Error::new("Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")),
    };
    let options = ReadOptions { max_string: cx.max_string_len(), ..ReadOptions::default() };
    let sources = restore_functions(payload, options).map_err(|error| match error {
        RestoreError::Footer => Error::new(error),
        RestoreError::Body(_) => Error::fixed("ERR given type is not a function"),
    })?;
    cx.engine().add_libraries(&sources, on_conflict, cx.origin())?;
    changed(cx, out)
}

pub fn list(cx: &mut Context, mut args: Args, out: &mut Reply) -> Result {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(option) = args.option() {
        match &*option {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                let given = args.next().ok_or(Error::fixed("ERR library name argument was not given"))?;
                pattern = Some(given.to_ascii_lowercase());
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", option.raw, "")),
        }
    }
    let libraries = cx.engine.scripting.libraries.read(cx.interpreter());
    let wanted = libraries.all().filter(|library| {
        pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, library.name.to_ascii_lowercase().as_bytes()))
    });
    out.array(wanted.clone().count());
    wanted.for_each(|library| describe(library, with_code, out));
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    out.named("library_name").bulk(&library.name);
    out.named("engine").bulk("LUA");
    out.named("functions").array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        out.named("name").bulk(&function.name);
        out.named("description").bulk_or_null(function.description.as_ref());
        out.named("flags").set(function.flags.names().count());
        function.flags.names().for_each(|flag| out.status(flag));
    }
    if with_code {
        out.named("library_code").bulk(&library.source);
    }
}

pub fn stats(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    let scripting = &cx.engine.scripting;
    if scripting.busy.lock().first().is_some_and(|busy| busy.style == Style::Eval) {
        return Err(cx.engine.busy_error());
    }
    out.map(2);
    out.named("running_script");
    match scripting.busy.lock().first() {
        Some(busy) => {
            out.map(3);
            out.named("name").bulk_or_null(busy.request.as_request().get(1));
            out.named("command").bulks(busy.request.as_request());
            out.named("duration_ms").int(busy.started.elapsed().as_millis() as i64);
        }
        None => out.null(),
    }
    let libraries = scripting.libraries.read(cx.interpreter());
    out.named("engines").map(1);
    out.named("LUA").map(2);
    out.named("libraries_count").count(libraries.all().len());
    out.named("functions_count").count(libraries.function_count());
    Ok(())
}
