//! What is set once for a whole node process: logging, panics, the allocator and the limit on open files.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::options::LogFormat;

pub fn prepare(level: LevelFilter, format: LogFormat) {
    // Raft reports every lost message as an error; the replication layer says what they mean.
    let raft_level = if level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(level).with_target("openraft", raft_level);
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = match format {
        LogFormat::Text => lines.log_internal_errors(false).boxed(),
        LogFormat::Json => {
            lines.log_internal_errors(false).json().flatten_event(true).with_span_list(false).boxed()
        }
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    quorate_latch::abort_on_shared_panics();
    quorate_memory::share_freed_pages();
    raise_file_limit();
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
