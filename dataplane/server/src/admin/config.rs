//! Checking a configuration file, and applying a new version of it to the running server.

use parking_lot::Mutex;
use redshank_config::{Problem, Revision, SetError};
use redshank_proto::v1 as api;

use crate::{
    sentinel::{self, hex_digest},
    server::Server,
};

/// The version of the configuration file that is in effect.
pub struct ConfigText {
    text: Mutex<Vec<u8>>,
    /// Apart from the text, so that the status does not wait for a change that waits for the keyspace.
    digest: Mutex<String>,
}

impl ConfigText {
    pub fn new(text: Vec<u8>) -> Self {
        Self { digest: Mutex::new(hex_digest(&text)), text: Mutex::new(text) }
    }

    pub fn digest(&self) -> String {
        self.digest.lock().clone()
    }
}

fn describe(problems: Vec<Problem>) -> Vec<api::ConfigProblem> {
    let describe = |it: Problem| api::ConfigProblem { line: it.line as u32, setting: it.setting, message: it.message };
    problems.into_iter().map(describe).collect()
}

pub fn check(server: &Server, request: &api::CheckConfigRequest) -> Vec<api::ConfigProblem> {
    let config = redshank_config::parse(request.text.as_bytes());
    let setup = config.and_then(|config| sentinel::read_setup(&config).map_err(|it| vec![it]));
    let mut problems = describe(setup.err().unwrap_or_default());
    problems.extend(server.engine.check_acl_text(request.users.as_bytes()).err().map(|problem| {
        let (line, cause) = problem.split_at(problem.find([':', ' ']).unwrap_or_default());
        let message = cause.trim_start_matches([':', ' ']).trim_start_matches("user: ").into();
        api::ConfigProblem { line: line.parse().unwrap_or_default(), setting: "aclfile".into(), message }
    }));
    problems
}

/// It waits for the keyspace.
pub fn apply(server: &'static Server, current: &ConfigText, text: Vec<u8>) -> api::ApplyConfigResponse {
    match try_apply(server, current, text) {
        Ok(names) => {
            api::ApplyConfigResponse { need_restart: names.into_iter().map(Into::into).collect(), problems: vec![] }
        }
        Err(problems) => api::ApplyConfigResponse { problems: describe(problems), need_restart: vec![] },
    }
}

/// Returns what needs a restart.
fn try_apply(server: &'static Server, current: &ConfigText, text: Vec<u8>) -> Result<Vec<&'static str>, Vec<Problem>> {
    let mut in_effect = current.text.lock();
    let Revision { config, changes, mut need_restart } = Revision::between(&in_effect, &text)?;
    let setup = sentinel::read_setup(&config).map_err(|problem| vec![problem])?;
    let keeps_groups = server.sentinel.as_ref().map_or(config.sentinel.is_empty(), |driver| {
        // It took its id and its way of naming members from these.
        let is_renamed = changes.iter().any(|(name, _)| matches!(*name, "deployment-id" | "member-name"));
        !is_renamed && driver.look(|machine| sentinel::can_apply(machine, &setup))
    });
    need_restart.extend((!keeps_groups).then_some("sentinel"));
    if !need_restart.is_empty() {
        return Ok(need_restart);
    }
    let pairs: Vec<_> = changes.iter().map(|(name, value)| (name.as_bytes(), &value[..])).collect();
    server.runtime.blocking_exclusively(|cx| cx.change_settings(&pairs, false)).map_err(|error| {
        let (setting, message) = match error {
            SetError::Refused { name, cause } => (name, cause),
            SetError::Unknown(name) => (name, "unknown setting".into()),
        };
        vec![Problem { file: String::new(), line: 0, setting, message }]
    })?;
    server.sentinel.iter().for_each(|driver| driver.with(|machine| sentinel::apply(machine, setup.clone())));
    *current.digest.lock() = hex_digest(&text);
    *in_effect = text;
    changes.iter().for_each(|(name, _)| tracing::info!("Changed {name}, as the admin API asks"));
    Ok(Vec::new())
}
