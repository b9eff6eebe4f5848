//! How much memory this process may use, by the machine's size and its container's limits, and how that is shared.

use std::path::{Path, PathBuf};

use crate::options::MIN_SIZE_BYTES;

const MAX_DEFAULT_CACHE_BYTES: u64 = 1 << 30;
/// What the program, its stacks and its links to peers take beside both budgets.
const FIXED_BYTES: u64 = 64 << 20;
/// The most that is kept free for what statements take beyond their limit. No single value is half as large.
const MAX_OVERSHOOT_BYTES: u64 = 2 << 30;
/// The files that limit a control group's memory, in version 1 and then in version 2. Beyond `memory.high` the
/// kernel all but stops a process that cannot swap.
const LIMIT_FILES: [&str; 3] = ["memory.limit_in_bytes", "memory.max", "memory.high"];

#[derive(Clone, Copy)]
pub struct MemoryBudget {
    pub total_bytes: u64,
    pub cache_bytes: u64,
    pub query_bytes: u64,
}

impl MemoryBudget {
    /// Chooses the sizes that the operator has not.
    pub fn new(total_bytes: u64, cache_bytes: Option<u64>, query_bytes: Option<u64>) -> Self {
        let beside = |other: u64| total_bytes.saturating_sub(FIXED_BYTES).saturating_sub(other);
        let cache_bytes = cache_bytes.unwrap_or_else(|| {
            let room = beside(query_bytes.unwrap_or(0)) / 2;
            room.min(total_bytes / 4).clamp(MIN_SIZE_BYTES, MAX_DEFAULT_CACHE_BYTES)
        });
        // A buffer that doubles past the limit, and those that it has outgrown, can take thrice the limit.
        let rest = beside(cache_bytes);
        let room = (rest / 3).max(rest.saturating_sub(MAX_OVERSHOOT_BYTES));
        let query_bytes = query_bytes.unwrap_or(room.min(total_bytes / 2).max(MIN_SIZE_BYTES));
        Self { total_bytes, cache_bytes, query_bytes }
    }

    pub fn fits(&self) -> bool {
        self.cache_bytes.saturating_add(self.query_bytes).saturating_add(FIXED_BYTES) <= self.total_bytes
    }
}

pub fn memory_bytes() -> u64 {
    let [membership, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"]
        .map(|path| std::fs::read_to_string(path).unwrap_or_default());
    control_groups(&membership, &mounts)
        .iter()
        .flat_map(|group| limits(group))
        .fold(physical_bytes(), u64::min)
}

#[allow(unsafe_code)]
fn physical_bytes() -> u64 {
    // SAFETY: `sysconf` only reads.
    let [pages, page_bytes] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    u64::try_from(pages).map_or(u64::MAX, |pages| pages.saturating_mul(page_bytes as u64))
}

/// The folders of the process's control groups and of those above them, in either version of cgroups.
fn control_groups(membership: &str, mounts: &str) -> Vec<PathBuf> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let mut folders = Vec::new();
    for line in membership.lines() {
        let (kind, usual_place, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("cgroup2", "/sys/fs/cgroup", group),
            [_, controllers, group] if has_memory(controllers) => ("cgroup", "/sys/fs/cgroup/memory", group),
            _ => continue,
        };
        // A container may have only a part of the tree mounted, and anywhere.
        let mounted = mounts.lines().filter_map(|mount| match mount.split(' ').collect::<Vec<_>>()[..] {
            [_, _, _, top, place, .., found, _, options]
                if found == kind && (kind == "cgroup2" || has_memory(options)) =>
            {
                Some((top, place))
            }
            _ => None,
        });
        for (top, place) in mounted.chain([("/", usual_place)]) {
            let below = Path::new(group).strip_prefix(top).unwrap_or(Path::new(""));
            folders.extend(below.ancestors().map(|group| Path::new(place).join(group)));
        }
    }
    folders
}

fn limits(group: &Path) -> Vec<u64> {
    let read = |file: &str| std::fs::read_to_string(group.join(file)).unwrap_or_default();
    // Version 1 also tells the least limit above a group, even if those groups are out of sight.
    let statistics = read("memory.stat");
    let inherited = statistics.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "));
    let own = LIMIT_FILES.map(read);
    own.iter().map(String::as_str).chain(inherited).filter_map(|text| text.trim().parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_found_in_both_versions_of_cgroups_however_they_are_nested_and_mounted() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("v2/a/b/memory.max", "max\n"),
            ("v2/a/memory.max", "700\n"),
            ("v2/c/memory.high", "600\n"),
            ("v1/memory.limit_in_bytes", "900\n"),
            ("v1/inner/memory.limit_in_bytes", "800\n"),
            ("v1/other/memory.stat", "cache 1\nhierarchical_memory_limit 500\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, text).unwrap();
        }
        let mounts = format!(
            "30 1 0:1 / {0}/v2 rw shared:4 - cgroup2 cgroup2 rw\n31 1 0:2 /docker/1 {0}/v1 rw - cgroup cgroup rw,cpu,memory",
            root.path().display()
        );
        for (membership, least) in [
            ("0::/a/b", Some(700)),
            ("0::/c", Some(600)),
            ("0::/", None),
            ("4:cpu,memory:/docker/1", Some(900)),
            ("1:pids:/a\n4:cpu,memory:/docker/1/inner\n0::/", Some(800)),
            ("4:cpu,memory:/docker/1/other", Some(500)),
        ] {
            let groups =
                control_groups(membership, &mounts).into_iter().filter(|it| it.starts_with(root.path()));
            assert_eq!(groups.flat_map(|group| limits(&group)).min(), least, "{membership}");
        }
    }

    #[test]
    fn default_budgets_fit_beside_each_other_and_beside_given_ones() {
        const MB: u64 = 1 << 20;
        for total in [128, 256, 512, 2048, 1 << 20].map(|size| size * MB) {
            for (cache, query) in [(None, None), (Some(total / 3), None), (None, Some(total / 3))] {
                assert!(MemoryBudget::new(total, cache, query).fits(), "{total} {cache:?} {query:?}");
            }
        }
        let large = MemoryBudget::new(16_384 * MB, None, None);
        assert_eq!((large.cache_bytes, large.query_bytes), (1024 * MB, 8192 * MB));
        assert!(!MemoryBudget::new(512 * MB, Some(1024 * MB), None).fits());
    }
}
