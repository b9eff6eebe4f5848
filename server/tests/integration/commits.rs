//! What an acknowledged commit promises to those who come after it.
