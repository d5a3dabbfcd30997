//! Compiles the allocator from the source that `libmimalloc-sys` carries.
//!
//! That crate's own build takes the spacing of size classes only from `CFLAGS`, which `cargo install` does not get from
//! this repository. No Rust code names the crate, so its build is not linked.

use std::{env, path::PathBuf};

fn main() {
    let include = PathBuf::from(env::var_os("DEP_MIMALLOC_INCLUDE_DIR").expect("libmimalloc-sys names its headers"));
    println!("cargo::rerun-if-changed=allocator.c");
    cc::Build::new()
        .file("allocator.c")
        .includes([include.with_file_name("src"), include])
        .define("MI_DEBUG", "0")
        .define("MI_BUILD_RELEASE", None)
        .define("NDEBUG", None)
        .flag_if_supported("-ftls-model=initial-exec")
        .opt_level(3)
        .debug(false)
        .warnings(false)
        .compile("redshank_allocator");
}
