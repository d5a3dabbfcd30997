//! The server's share of INFO.

use std::{path::PathBuf, sync::LazyLock};

use redshank_engine::InfoText;

use crate::{process, sentinel, server::Server};

static SYSTEM_NAME: LazyLock<Option<String>> = LazyLock::new(process::system_name);
static EXECUTABLE: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::current_exe().ok());

pub fn section(server: &Server, name: &str, text: &mut InfoText) {
    match name {
        "server" => {
            SYSTEM_NAME.iter().for_each(|name| text.field("os", name));
            text.field("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
            let is_supervised = process::is_under_systemd(&server.engine.settings());
            text.field("process_supervised", if is_supervised { "systemd" } else { "no" });
            EXECUTABLE.iter().for_each(|path| text.field("executable", path.display()));
        }
        "memory" => process::system_memory().into_iter().for_each(|bytes| text.size("total_system_memory", bytes)),
        "persistence" => server.disk.info(text),
        "stats" => server.migration.info(text),
        "replication" => {
            server.replication.info(text);
            server.quorum.info(text);
        }
        "sentinel" => server.sentinel.iter().for_each(|driver| sentinel::info(driver, text)),
        "cluster" => {
            server.cluster.bus().iter().flat_map(|bus| bus.report()).for_each(|(name, value)| text.field(name, value));
        }
        "cpu" => {
            for (name, time) in
                ["used_cpu_sys", "used_cpu_user"].into_iter().zip(process::cpu_times().into_iter().flatten())
            {
                text.field(name, format_args!("{:.6}", time.as_secs_f64()));
            }
        }
        _ => {}
    }
}
