//! Why a pipeline cannot be built or run.

/// Its text is that of the error reply, with no code in front.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("Syntax error at offset {offset} near '{near}'")]
    Syntax { offset: usize, near: String },
    #[error("Unknown symbol '{0}'")]
    UnknownSymbol(String),
    #[error("Unknown function name '{0}'")]
    UnknownFunction(String),
    #[error("Function '{function}' does not take {given} arguments")]
    Arity { function: &'static str, given: usize },
    #[error("No such parameter `{0}`")]
    UnknownParameter(String),
    #[error("Property `{0}` not loaded nor in schema")]
    NotInSchema(String),
    #[error("Property `{0}` not loaded nor in pipeline")]
    NotInPipeline(String),
    #[error("Property `{0}` specified more than once")]
    Repeated(String),
    #[error("Bad arguments for {step}: {problem}")]
    Arguments { step: &'static str, problem: &'static str },
    #[error("Bad arguments for GROUPBY: Unknown property `{0}`. Did you mean `@{0}`?")]
    BareProperty(String),
    #[error("MISSING ASC or DESC after sort field ({0})")]
    Direction(String),
    #[error("The `offset` of the LIMIT must be 0 when `num` is 0")]
    OffsetOfNothing,
    #[error("LOAD cannot be applied after projectors or reducers")]
    LateLoad,
    #[error("No such reducer `{0}`")]
    UnknownReducer(String),
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    #[error("Could not find the value for a parameter name, consider using EXISTS if applicable for {0}")]
    Missing(String),
    #[error("Could not convert value to a number")]
    NotANumber,
    #[error("Bad format string: {0}")]
    Format(&'static str),
    #[error("The aggregation exceeds the limit of {limit} {what}")]
    TooMany { limit: usize, what: &'static str },
    #[error("Timeout limit was reached")]
    Stopped,
}

impl Error {
    /// For the caller of [`Expression::parse`](crate::Expression::parse) that has no column of this name.
    pub fn unknown_property(name: &[u8]) -> Self {
        Self::NotInSchema(quoted(name))
    }
}

/// A client's word as a message may show it: short, and on one line.
pub(crate) fn quoted(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).replace(char::is_control, " ")
}
