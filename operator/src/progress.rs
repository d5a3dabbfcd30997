//! How far a deployment is from its spec: the reason and message of the Progressing condition.

use std::{fmt::Display, time::Duration};

/// The most that an event's note may hold is 1,024 bytes.
const MAX_MESSAGE: usize = 1000;

/// The names of the variants are published as condition and event reasons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    UpToDate,
    Applying,
    TryingImage,
    Restarting,
    SwitchingOver,
    Appointing,
    ForcingQuorum,
    WaitingForPod,
    WaitingForSync,
    WaitingForSentinels,
    WaitingForCluster,
    WaitingForQuorum,
    WaitingForBackup,
    WaitingForArchive,
    GrowingVolumes,
    Restoring,
    Copying,
    RestoreFailed,
    MovingSlots,
    MoveFailed,
    NoAddress,
    FailingOver,
    Paused,
    Hibernating,
    Resizing,
    SettingsRestored,
    WaitingForData,
    ForeignData,
    SwitchoverFailed,
    RequestRefused,
    InvalidSpec,
    InvalidSetting,
    NameConflict,
    SecretMissing,
    ServerUnreachable,
    SaveFailed,
    PodFailing,
    ApiError,
}

impl Reason {
    /// Those that no wait will end. A Secret or a name may be on its way from the same apply.
    pub const STALLING: [Self; 3] = [Self::InvalidSpec, Self::InvalidSetting, Self::RestoreFailed];

    pub fn name(self) -> String {
        format!("{self:?}")
    }

    /// Whether the deployment is as its spec says.
    pub fn is_done(self) -> bool {
        matches!(self, Self::UpToDate | Self::Hibernating)
    }

    /// Whether somebody may have to step in.
    pub fn is_problem(self) -> bool {
        let is_deliberate = matches!(
            self,
            Self::UpToDate
                | Self::Paused
                | Self::Hibernating
                | Self::Resizing
                | Self::SettingsRestored
                | Self::TryingImage
                | Self::Restarting
                | Self::SwitchingOver
                | Self::Appointing
                | Self::ForcingQuorum
        );
        !is_deliberate && !self.is_routine() && self != Self::FailingOver
    }

    /// Whether it is one of the short waits between the steps of any change, which deserve no event.
    pub fn is_routine(self) -> bool {
        matches!(
            self,
            Self::Applying
                | Self::MovingSlots
                | Self::WaitingForPod
                | Self::WaitingForSync
                | Self::WaitingForSentinels
                | Self::WaitingForCluster
                | Self::WaitingForQuorum
                | Self::WaitingForBackup
                | Self::WaitingForArchive
                | Self::GrowingVolumes
                | Self::Restoring
                | Self::Copying
        )
    }

    /// When to look again if no watch fires first. Jobs, quotas and other people's objects are not watched.
    pub fn recheck_after(self) -> Duration {
        Duration::from_secs(match self {
            Self::UpToDate | Self::Paused | Self::Hibernating => 600,
            Self::SwitchoverFailed | Self::MoveFailed => 3,
            // No watch tells of gossip or of moves.
            Self::WaitingForCluster | Self::MovingSlots | Self::SettingsRestored => 1,
            _ if self.is_problem() => 15,
            _ => 3,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Progress {
    pub reason: Reason,
    pub message: String,
}

impl Progress {
    /// Makes the message one line of bounded length, since parts of it come from users and servers.
    pub fn new(reason: Reason, message: impl Display) -> Self {
        let mut message = message.to_string().replace(char::is_control, " ");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        Self { reason, message }
    }

    pub fn applying() -> Self {
        Self::new(Reason::Applying, "Applying the spec")
    }

    /// What is reported of a step and another that was taken beside it.
    pub fn beside(self, other: Self) -> Self {
        let weight = |reason: Reason| {
            (
                Reason::STALLING.contains(&reason),
                reason.is_problem(),
                reason == Reason::SettingsRestored,
                !reason.is_done(),
            )
        };
        if weight(other.reason) > weight(self.reason) { other } else { self }
    }

    pub fn invalid(field: &str, cause: impl Display) -> Self {
        Self::new(Reason::InvalidSpec, format_args!("{field}: {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_one_line_that_fits_an_event() {
        let progress = Progress::invalid("spec.image", format!("a\nb{}", "é".repeat(2000)));
        assert!(progress.message.starts_with("spec.image: a bé"));
        assert_eq!(progress.message.len(), 999);
    }
}
