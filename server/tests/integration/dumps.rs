//! Definitions that are printed as SQL must read back with the same meaning.
