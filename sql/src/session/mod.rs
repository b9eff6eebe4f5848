//! One client's statements and transactions.

pub mod encoding;
pub(crate) mod functions;
pub mod password;
pub mod settings;
