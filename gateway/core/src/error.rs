//! Why a command was refused.

/// A refused command. Nothing has changed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The command names something that does not exist.
    #[error("there is no {what} named `{name}`")]
    NotFound {
        /// The kind of thing, such as `call`.
        what: &'static str,
        /// The name that was given.
        name: String,
    },
    /// A value cannot be used.
    #[error("{field}: {reason}")]
    Invalid {
        /// The field's path within the body, with dots.
        field: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// The command is sound but does not fit the present state.
    #[error("{0}")]
    Conflict(String),
    /// A capacity is used up.
    #[error("the limit `{limit}` ({value}) is reached")]
    Limit {
        /// The setting that raises it.
        limit: &'static str,
        /// Its present value.
        value: String,
    },
    /// The host refused something that should work.
    #[error("{0}")]
    Host(String),
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(field: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { field, reason: reason.into() }
    }

    /// An [`Error::Limit`].
    pub fn limit(limit: &'static str, value: impl ToString) -> Self {
        Self::Limit { limit, value: value.to_string() }
    }
}
