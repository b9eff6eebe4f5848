//! Schema objects and their encodings.
