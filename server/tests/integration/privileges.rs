//! Whose privileges stored code runs with, and what a role cannot reach.
