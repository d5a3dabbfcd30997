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
    GrowingVolumes,
    Restoring,
    Copying,
    RestoreFailed,
    MovingSlots,
    MoveFailed,
    NoAddress,
    FailingOver,
    Paused,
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
    pub fn name(self) -> String {
        format!("{self:?}")
    }

    /// Whether somebody may have to step in.
    pub fn is_problem(self) -> bool {
        let is_deliberate = matches!(
            self,
            Self::UpToDate
                | Self::Paused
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
                | Self::GrowingVolumes
                | Self::Restoring
                | Self::Copying
        )
    }

    /// When to look again if no watch fires first. Jobs, quotas and other people's objects are not watched.
    pub fn recheck_after(self) -> Duration {
        Duration::from_secs(match self {
            Self::UpToDate | Self::Paused => 600,
            Self::SwitchoverFailed | Self::MoveFailed => 3,
            // No watch tells of gossip or of moves.
            Self::WaitingForCluster | Self::MovingSlots => 1,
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
