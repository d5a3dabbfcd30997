//! Checking a configuration file, and applying a new version of it to the running server.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use redshank_config::{Config, Problem, Revision, SetError};
use redshank_proto::v1 as api;

use crate::{
    sentinel::{self, hex_digest},
    server::Server,
    transfer::FENCE,
};

/// The version of the configuration file that is in effect.
pub struct ConfigText {
    text: Mutex<Vec<u8>>,
    /// Apart from the text, so that the status does not wait for a change that waits for the keyspace.
    digest: Mutex<String>,
    /// The settings that it names, as it has left them.
    values: Mutex<BTreeMap<&'static str, Vec<u8>>>,
}

impl ConfigText {
    /// `started` is what the server has made of the text, its command line and its limits.
    pub fn new(text: Vec<u8>, started: &Config) -> Self {
        let values = Mutex::new(Revision::named_in(&text, started));
        Self { digest: Mutex::new(hex_digest(&text)), values, text: Mutex::new(text) }
    }

    /// The settings that it names and that have other values now, with those that they should have.
    pub fn changed(&self, now: &Config) -> Vec<(&'static str, Vec<u8>)> {
        let values = self.values.lock();
        // A copy of this server has taken over from it, and its clients must not go on writing here.
        let is_fenced =
            FENCE.iter().all(|(name, value)| now.get(name.as_bytes()).iter().any(|it| it.1 == value.as_bytes()));
        let is_free = |(name, _): &(&&str, &Vec<u8>)| !is_fenced || FENCE.iter().all(|(part, _)| part != *name);
        let differs = |(name, value): &(&&str, &Vec<u8>)| now.get(name.as_bytes()).iter().any(|it| it.1 != **value);
        values.iter().filter(differs).filter(is_free).map(|(name, value)| (*name, value.clone())).collect()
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

/// It waits for the keyspace.
pub fn restore(server: &'static Server, current: &ConfigText) -> Result<(), SetError> {
    let _no_other_change = current.text.lock();
    let changed = current.changed(&server.engine.settings());
    let pairs: Vec<_> = changed.iter().map(|(name, value)| (name.as_bytes(), &value[..])).collect();
    server.runtime.blocking_exclusively(|cx| cx.change_settings(&pairs, false))?;
    changed.iter().for_each(|(name, _)| tracing::info!("Put {name} back, as the admin API asks"));
    Ok(())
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
    let mut values = Revision::named_in(&text, &config);
    let is_kept = |name: &str| changes.iter().all(|(changed, _)| *changed != name);
    for (name, value) in current.values.lock().iter().filter(|(name, _)| is_kept(name)) {
        values.entry(name).and_modify(|it| it.clone_from(value));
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
    *current.values.lock() = values;
    *current.digest.lock() = hex_digest(&text);
    *in_effect = text;
    changes.iter().for_each(|(name, _)| tracing::info!("Changed {name}, as the admin API asks"));
    Ok(Vec::new())
}
