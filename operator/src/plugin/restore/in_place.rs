//! Asks for a restore in place, and follows it to its end.

use k8s_openapi::jiff::Timestamp;
use kube::{ResourceExt, api::PostParams};

use crate::{
    api::{InPlaceSpec, RedshankRestore},
    names::MAX_NAME,
    plugin::{Look, Result, Session},
};

pub async fn run(session: &Session, spec: InPlaceSpec, is_dry_run: bool) -> Result {
    let (redshank, resource) = (spec.redshank.clone(), session.redshank(&spec.redshank).await?);
    match &spec.backup {
        Some(name) => drop(session.backup(name).await?),
        None if resource.spec.archive.is_none() => return Err(format!("{redshank} has no spec.archive").into()),
        None => {}
    }
    let time = Timestamp::now().strftime("-%y%m%d%H%M%S").to_string();
    let name = format!("{redshank:.room$}{time}", room = MAX_NAME - time.len());
    let restore = RedshankRestore::new(&name, spec);
    if is_dry_run {
        session.print_manifest(&restore);
        return Ok(());
    }
    let api = session.api::<RedshankRestore>();
    let created = api.create(&PostParams::default(), &restore).await?;
    eprintln!("RedshankRestore {name} takes {redshank} back to {}", source(&created.spec));
    let restore = session.wait(async || look(api.get(&name).await?)).await?.unwrap_or(created);
    session.print(&outcome(&restore, &session.command(&format!("restore --in-place {redshank}"))), &restore);
    Ok(())
}

fn source(spec: &InPlaceSpec) -> String {
    spec.until.map_or(format!("backup {}", spec.backup.as_deref().unwrap_or_default()), |until| until.to_string())
}

fn preserved(restore: &RedshankRestore) -> Option<&str> {
    restore.status.as_ref()?.preserved_backup.as_deref()
}

fn look(restore: RedshankRestore) -> Result<Look<RedshankRestore>> {
    let message = |name| restore.condition(name).map_or("Waiting for the operator", |it| &it.message).to_owned();
    if restore.is(RedshankRestore::FAILED) {
        return Err(message(RedshankRestore::FAILED).into());
    }
    let going = Look::Going(message(RedshankRestore::COMPLETE));
    Ok(if restore.is(RedshankRestore::COMPLETE) { Look::Done(restore) } else { going })
}

fn outcome(restore: &RedshankRestore, command: &str) -> String {
    if !restore.is(RedshankRestore::COMPLETE) {
        return format!("Restore {} has been asked for", restore.name_any());
    }
    let keys = restore.status.as_ref().and_then(|it| it.keys).map(|keys| format!(", with {keys} keys"));
    let undo = preserved(restore)
        .map(|it| format!("\nWhat it held is in backup {it}. To undo this:\n  {command} --backup {it}"));
    let (name, source) = (&restore.spec.redshank, source(&restore.spec));
    format!("{name} is back at {source}{}{}", keys.unwrap_or_default(), undo.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with(condition: &str, status: &str) -> RedshankRestore {
        let condition = json!({
            "type": condition, "status": status, "reason": "A", "message": "why", "lastTransitionTime": "2027-01-01T00:00:00Z",
        });
        let restore = json!({
            "metadata": {"name": "undo"}, "spec": {"redshank": "cache", "until": "2027-01-05T09:30:00Z"},
            "status": {"conditions": [condition], "keys": 7, "preservedBackup": "before"},
        });
        serde_json::from_value(restore).unwrap()
    }

    #[test]
    fn the_wait_ends_with_the_cause_or_with_the_way_back() {
        assert!(matches!(look(with("Complete", "False")), Ok(Look::Going(message)) if message == "why"));
        assert_eq!(look(with("Failed", "True")).unwrap_err().0, "why");
        let Ok(Look::Done(restore)) = look(with("Complete", "True")) else { panic!("it is complete") };
        let text = outcome(&restore, "restore");
        assert!(text.starts_with("cache is back at 2027-01-05T09:30:00Z, with 7 keys"), "{text}");
        assert!(text.ends_with("\n  restore --backup before"), "{text}");
    }
}
