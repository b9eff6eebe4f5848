//! Lock queues.
