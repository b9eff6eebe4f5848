//! PostgreSQL's types, casts, operators and functions.
