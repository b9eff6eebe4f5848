//! What is set once for a whole node process: logging, panics, the allocator and the limit on open files.

use quorate_execute::SCAN_THREAD_NAME;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::options::LogFormat;
use crate::{http, workers};

/// The crates whose state all sessions share. After a panic in one, the node may have diverged.
const SHARED_LAYERS: [&str; 3] = ["storage/src/", "replication/src/", "txn/src/"];

pub fn prepare(level: LevelFilter, format: LogFormat) {
    // Raft reports every lost message as an error; the replication layer says what they mean.
    let raft_level = if level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(level).with_target("openraft", raft_level);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.log_internal_errors(false).boxed(),
        LogFormat::Json => lines.log_internal_errors(false).json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    confine_panics();
    quorate_memory::share_freed_pages();
    raise_file_limit();
}

/// A panic in SQL code ends its session, and one in a page its request. Any other ends the process, whose peers then take over.
fn confine_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        let file = panic.location().map_or("", |location| location.file());
        let is_in_session = matches!(
            std::thread::current().name(),
            Some(workers::THREAD_NAME | SCAN_THREAD_NAME | http::THREAD_NAME)
        );
        if !is_in_session || SHARED_LAYERS.iter().any(|layer| file.contains(layer)) {
            std::process::abort();
        }
    }));
}

/// The usual soft limit of 1024 descriptors is far below the number of connections allowed.
#[allow(unsafe_code)]
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls use only the structure that they are given, for the length of the call.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
