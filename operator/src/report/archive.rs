//! What the status says of the archive. None of it changes while the archive keeps up.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::SignedDuration,
};
use kube::runtime::events::Event;

use super::condition;
use crate::{
    api::{ArchiveStatus, ArchiveWindow, RedshankStatus},
    build,
    job::archive::report::Report,
    manifest::Kind,
    plan::{self, Situation},
    progress::{Progress, Reason},
    status::{event, time},
};

const MOST_WINDOWS: usize = 32;

/// The field and the condition. `reason` is that of the main step.
pub fn status(situation: &Situation, reason: Reason) -> (Option<ArchiveStatus>, Option<Condition>) {
    let Situation { names, status: old, seen, outline, now, .. } = *situation;
    let last = old.condition(RedshankStatus::ARCHIVING);
    let last = last.map(|it| Condition { observed_generation: situation.generation, ..it.clone() });
    let Ok(desired) = situation.desired else { return (old.archive.clone(), last) };
    let Some(archive) = &desired.spec.archive else {
        // The field is what has the archiver's objects looked for.
        let lingers =
            [Kind::Deployment, Kind::ConfigMap].iter().any(|it| seen.objects.contains_key(&(*it, names.archiver())));
        return (old.archive.clone().filter(|_| lingers), None);
    };
    let location = build::archive_folder(names, archive);
    let known = old.archive.clone().filter(|it| it.location == location);
    let mut status = known.unwrap_or(ArchiveStatus { location, ..ArchiveStatus::default() });
    status.moves_held_since = match reason {
        Reason::WaitingForArchive => status.moves_held_since.or(Some(time(now))),
        Reason::UpToDate => None,
        _ => status.moves_held_since,
    };
    let line = |text: &dyn std::fmt::Display| Progress::new(reason, text).message;
    let (state, message) = match &seen.archiver {
        _ if outline.hibernate && plan::is_asleep(situation) => ("Hibernating", "The servers are stopped".to_owned()),
        _ if desired.spec.restore.is_some() => ("Restoring", "It begins once spec.restore is carried out".to_owned()),
        None => return (Some(status), last),
        Some(Err(silence)) => {
            let message = line(&format_args!("The archiver is down: {silence}"));
            status.error = Some(message.clone());
            ("ArchiverDown", message)
        }
        Some(Ok(report)) => {
            (status.windows, status.error) = (windows(report), report.error.as_ref().map(|error| line(error)));
            match (report.is_current, status.error.clone()) {
                (true, _) => ("Current", "Every shard's writes are being archived".to_owned()),
                (false, _) if old.lockout().is_some() => ("Restoring", "It goes on after the restore".to_owned()),
                (false, error) => ("Behind", error.unwrap_or_else(|| "The archive is catching up".to_owned())),
            }
        }
    };
    let outcome = (state == "Current", state.to_owned(), message);
    (Some(status), Some(condition(situation, RedshankStatus::ARCHIVING, outcome)))
}

/// In whole seconds, each of which can be restored.
fn windows(report: &Report) -> Vec<ArchiveWindow> {
    let round_up = |from: k8s_openapi::jiff::Timestamp| {
        time(from.checked_add(SignedDuration::from_nanos(999_999_999)).unwrap_or(from))
    };
    let all = report.windows.iter().enumerate().map(|(index, window)| {
        let grows = report.is_current && index + 1 == report.windows.len();
        ArchiveWindow { from: round_up(window.from), until: (!grows).then(|| time(window.until)) }
    });
    let mut windows: Vec<_> =
        all.filter(|it| it.until.as_ref().is_none_or(|Time(until)| it.from.0 <= *until)).collect();
    windows.split_off(windows.len().saturating_sub(MOST_WINDOWS))
}

pub fn events(old: &RedshankStatus, new: &RedshankStatus) -> Option<Event> {
    let was_current = old.condition(RedshankStatus::ARCHIVING).is_some_and(|it| it.status == "True");
    let now = new.condition(RedshankStatus::ARCHIVING)?;
    match (was_current, now.reason.as_str()) {
        (false, "Current") => Some(event(false, "Archiving", &now.message)),
        (true, "Behind" | "ArchiverDown") => Some(event(true, "NotArchiving", &now.message)),
        _ => None,
    }
}
