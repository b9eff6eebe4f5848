//! A whole cluster on one thread, repeatable from a seed.
