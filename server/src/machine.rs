//! How much memory this process may use, by the machine's size and by its container's limits.

use std::path::Path;

pub fn memory_bytes() -> u64 {
    let membership = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = control_group_limits(Path::new("/sys/fs/cgroup"), &membership);
    limits.into_iter().fold(physical_bytes(), u64::min)
}

#[allow(unsafe_code)]
fn physical_bytes() -> u64 {
    // SAFETY: `sysconf` only reads.
    let [pages, page_bytes] =
        [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    u64::try_from(pages).map_or(u64::MAX, |pages| pages.saturating_mul(page_bytes as u64))
}

/// The limits of the process's control groups and of those above them, in either version of cgroups.
fn control_group_limits(root: &Path, membership: &str) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in membership.lines() {
        let (folder, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", "memory.max", group),
            [_, "memory", group] => ("memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let text = std::fs::read_to_string(root.join(folder).join(group).join(file));
            limits.extend(text.ok().and_then(|text| text.trim().parse::<u64>().ok()));
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_found_in_both_versions_of_cgroups_and_in_parents() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "700\n"),
            ("memory/memory.limit_in_bytes", "900\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, text).unwrap();
        }
        assert_eq!(control_group_limits(root.path(), "4:memory:/docker/1\n1:cpu:/a\n0::/a/b\n"), [900, 700]);
    }
}
