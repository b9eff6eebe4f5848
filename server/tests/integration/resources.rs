//! A node that runs short of files, memory or a working disk.
