//! Fuzz targets for the parsers and decoders.
//!
//! A target takes any bytes, and panics only if it has found a bug. The test here replays each target's
//! seeds, and the inputs under `inputs/` that once found one. `docs/testing.md` says how to search for more.

mod backup;
mod log;
mod procedural;
mod statements;
mod values;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Valid inputs for the search to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: &[Target] = &[
    Target { name: "sql", run: statements::sql, seeds: statements::sql_seeds },
    Target { name: "quel", run: statements::quel, seeds: statements::quel_seeds },
    Target { name: "plpgsql", run: procedural::block, seeds: procedural::seeds },
    Target { name: "text-value", run: values::text_value, seeds: values::text_seeds },
    Target { name: "binary-value", run: values::binary_value, seeds: values::binary_seeds },
    Target { name: "function", run: values::function, seeds: values::function_seeds },
    Target { name: "log-segment", run: log::segments, seeds: log::seeds },
    Target { name: "log-record", run: quorate_txn::fuzz::records, seeds: quorate_txn::fuzz::record_seeds },
    Target { name: "txn-message", run: quorate_txn::fuzz::message, seeds: quorate_txn::fuzz::message_seeds },
    Target {
        name: "datagram",
        run: quorate_replication::fuzz::datagram,
        seeds: quorate_replication::fuzz::seeds,
    },
    Target { name: "backup", run: backup::file, seeds: backup::seeds },
];

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::TARGETS;

    #[test]
    fn seeds_and_earlier_findings_pass() {
        let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs");
        for target in TARGETS {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{} has no seeds", target.name);
            seeds.iter().for_each(|seed| (target.run)(seed));
        }
        for folder in kept.read_dir().unwrap().map(Result::unwrap) {
            let target = TARGETS.iter().find(|target| folder.file_name() == target.name);
            let target = target.unwrap_or_else(|| panic!("{folder:?} is not named after a target"));
            for file in folder.path().read_dir().unwrap().map(Result::unwrap) {
                println!("{}", file.path().display());
                (target.run)(&std::fs::read(file.path()).unwrap());
            }
        }
    }
}
