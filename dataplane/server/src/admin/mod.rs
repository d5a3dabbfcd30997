//! The HTTP port and the gRPC admin API. They have a thread of their own, so they answer whatever the workers do.

mod accept;
mod cluster;
mod config;
mod grpc;
mod http;
mod metric_names;
mod metrics;
mod reading;
mod roles;
mod service;

use std::thread;

use redshank_config::Config;
use tokio::net::TcpListener;

use self::config::ConfigText;
use crate::{net, runtime::lasting, server::Server};

/// Listens on the ports that are configured, if any. `text` is the configuration file's. An error names the setting.
pub fn start(server: &'static Server, text: Vec<u8>) -> Result<(), String> {
    let config = &server.engine.settings();
    if config.http_port == 0 && config.admin_port == 0 {
        return Ok(());
    }
    let cannot_start = |error| format!("cannot start a thread: {error}");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(cannot_start)?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    thread::Builder::new().name("admin".into()).spawn(run).map_err(cannot_start)?;

    let _entered = handle.enter();
    let api = (config.admin_port != 0)
        .then(|| grpc::Api::new(server, lasting(ConfigText::new(text, &server.engine.settings())), config))
        .transpose()?;
    for socket in listen(config, "http-port", config.http_port)? {
        handle.spawn(accept::run(socket, move |stream, _| http::serve(server, stream)));
    }
    if let Some(api) = api {
        for socket in listen(config, "admin-port", config.admin_port)? {
            let api = api.clone();
            handle.spawn(accept::run(socket, move |stream, trust| api.clone().serve(stream, trust)));
        }
    }
    Ok(())
}

fn listen(config: &Config, setting: &str, port: u16) -> Result<Vec<TcpListener>, String> {
    if port == 0 {
        return Ok(Vec::new());
    }
    net::listen_on_all(config, port).map_err(|error| format!("{}: {error}", error.setting(setting)))
}
