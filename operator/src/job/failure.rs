//! Why a Job has failed, and whether another would fare better. Its exit code tells the operator which.

use super::store::Store;

/// Each has a sentence for a condition.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    /// The files cannot give what was asked for, so no retry can mend it.
    #[error("{0}")]
    Refusal(String),
    #[error("{0}")]
    Mishap(String),
}

impl Failure {
    /// 2 is for a wrong command line.
    pub(super) const REFUSAL_CODE: u8 = 3;

    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Refusal(_) => Self::REFUSAL_CODE,
            Self::Mishap(_) => 1,
        }
    }

    /// A file that could not be read is a refusal if the store says that it does not exist.
    pub(super) async fn of_reading(store: &Store, file: &str, cause: String) -> Self {
        if store.within(file).is_file().await == Ok(false) { Self::Refusal(cause) } else { Self::Mishap(cause) }
    }
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Mishap(cause)
    }
}

impl From<Failure> for String {
    fn from(failure: Failure) -> Self {
        failure.to_string()
    }
}
