//! What is built in here and a module in Redis, as clients look for it in MODULE LIST, HELLO and INFO.

use redshank_config::Mode;

use crate::{InfoText, commands::prelude::*};

/// Each with the version that Redis 8.8 has.
const MODULES: [(&str, i64); 3] = [("ReJSON", 80800), ("search", 80800), ("vectorset", 1)];

pub fn write(cx: &Context, out: &mut Reply) {
    let modules = if cx.settings().mode() == Mode::Sentinel { &[][..] } else { &MODULES };
    out.array(modules.len());
    for (name, version) in modules {
        out.map(4);
        out.named("name").bulk(name);
        out.named("ver").int(*version);
        out.named("path").bulk("");
        out.named("args").array(0);
    }
}

pub fn list(cx: &mut Context, _: Args, out: &mut Reply) -> Result {
    write(cx, out);
    Ok(())
}

pub fn info(_: &mut Context, text: &mut InfoText) {
    for (name, version) in MODULES {
        text.field("module", format_args!("name={name},ver={version},api=1,filters=0,usedby=[],using=[],options=[]"));
    }
}

pub fn search_info(cx: &mut Context, text: &mut InfoText) {
    let catalog = cx.engine.catalog();
    text.number("search_number_of_indexes", catalog.indexes().len());
    text.number("search_indexes_scanning", catalog.indexes().filter(|index| index.unscanned_count() > 0).count());
}
