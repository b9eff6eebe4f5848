//! The error a client sees, with every field that PostgreSQL's protocol carries.

use std::fmt;
use std::ops::{Deref, DerefMut};

use quorate_memory::Exceeded;
use serde::{Deserialize, Serialize};

use crate::sqlstate::{self, SqlState};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error or notice. Boxed, so that a `Result` is no larger than its value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Error(Box<ErrorFields>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ErrorFields {
    pub code: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Where in the query text, counted in characters from 1.
    pub position: Option<usize>,
    /// What was being done, such as the line of a COPY.
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub data_type: Option<String>,
    pub constraint: Option<String>,
    /// A function's own statement, and the position of the fault in that. Like the next field, it is never set
    /// beside the data, and so is not sent between nodes.
    #[serde(skip)]
    pub inner_query: Option<(String, usize)>,
    /// A function chose the code, which therefore says nothing of the session's state.
    #[serde(skip)]
    pub is_raised: bool,
}

/// Builds an [`Error`] from the name of a SQLSTATE and a format string.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)+) => {
        $crate::Error::new($crate::sqlstate::$code, format!($($message)+))
    };
}

/// Returns early with an [`error!`].
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => { return Err($crate::error!($($error)+)) };
}

macro_rules! setters {
    ($($setter:ident $field:ident),*) => {$(
        #[must_use]
        pub fn $setter(mut self, $field: impl Into<String>) -> Self {
            self.0.$field = Some($field.into());
            self
        }
    )*};
}

impl Error {
    #[cold]
    pub fn new(code: SqlState, message: impl Into<String>) -> Self {
        Error(Box::new(ErrorFields {
            code,
            message: message.into(),
            detail: None,
            hint: None,
            position: None,
            context: None,
            schema: None,
            table: None,
            column: None,
            data_type: None,
            constraint: None,
            inner_query: None,
            is_raised: false,
        }))
    }

    /// Refuses a feature: "`feature` is not supported".
    pub fn unsupported(feature: impl fmt::Display) -> Self {
        Error::new(sqlstate::FEATURE_NOT_SUPPORTED, format!("{feature} is not supported"))
    }

    /// Reports a broken invariant.
    pub fn internal(message: impl Into<String>) -> Self {
        Error::new(sqlstate::INTERNAL_ERROR, message)
    }

    setters!(
        with_detail detail, with_hint hint, with_context context, with_schema schema, with_table table,
        with_column column, with_data_type data_type, with_constraint constraint
    );

    /// Adds an outer line to the context.
    #[must_use]
    pub fn within(mut self, line: &str) -> Self {
        match &mut self.0.context {
            Some(context) => context.extend(["\n", line]),
            None => self.0.context = Some(line.to_owned()),
        }
        self
    }

    /// Takes the position to be one in `query`, which is not what the client sent.
    #[must_use]
    pub fn within_query(mut self, query: &str) -> Self {
        if let Some(position) = self.0.position.take() {
            self.0.inner_query = Some((query.to_owned(), position));
        }
        self
    }

    /// Sets the position, unless a more exact one is already known.
    #[must_use]
    pub fn with_position(mut self, position: usize) -> Self {
        self.0.position.get_or_insert(position);
        self
    }
}

impl Deref for Error {
    type Target = ErrorFields;

    fn deref(&self) -> &ErrorFields {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut ErrorFields {
        &mut self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

impl std::error::Error for Error {}

impl From<Exceeded> for Error {
    #[cold]
    fn from(exceeded: Exceeded) -> Self {
        error!(OUT_OF_MEMORY, "out of memory: {exceeded}").with_hint(match exceeded {
            Exceeded::Statement(_) => {
                "Lower work_mem so that more spills, or raise quorate.max_statement_memory."
            }
            Exceeded::Node(_) => {
                "Run fewer large statements at once, or start the node with more --query-memory."
            }
        })
    }
}

pub fn invalid_input(type_name: &str, input: &str) -> Error {
    error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type {type_name}: \"{input}\"")
}

pub(crate) fn division_by_zero() -> Error {
    error!(DIVISION_BY_ZERO, "division by zero")
}

pub(crate) fn negative_root() -> Error {
    error!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "cannot take square root of a negative number")
}

pub(crate) fn zero_to_negative_power() -> Error {
    error!(INVALID_ARGUMENT_FOR_POWER_FUNCTION, "zero raised to a negative power is undefined")
}

pub(crate) fn complex_power() -> Error {
    error!(
        INVALID_ARGUMENT_FOR_POWER_FUNCTION,
        "a negative number raised to a non-integer power yields a complex result"
    )
}

pub(crate) fn logarithm_domain(is_zero: bool) -> Error {
    let what = if is_zero { "zero" } else { "a negative number" };
    error!(INVALID_ARGUMENT_FOR_LOGARITHM, "cannot take logarithm of {what}")
}
