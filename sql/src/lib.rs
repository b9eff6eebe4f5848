//! Parsing, binding, planning and running SQL.
