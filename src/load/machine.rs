//! The memory of the machine or the container, as Linux reports it.

use std::fs::read_to_string;
use std::path::Path;

/// The least of the machine's memory and the limits of this process's control groups.
pub fn memory() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    kibibytes("/proc/meminfo", "MemTotal:").into_iter().chain(group_limit(Path::new("/sys/fs/cgroup"), &groups)).min()
}

pub fn resident_memory() -> Option<u64> {
    kibibytes("/proc/self/status", "VmRSS:")
}

fn kibibytes(file: &str, label: &str) -> Option<u64> {
    let count = read_to_string(file).ok()?.split_once(label)?.1.split_whitespace().next()?.parse::<u64>().ok()?;
    Some(count << 10)
}

/// `groups` has a line `id:controllers:path` for each hierarchy. Version 2 has one, which names no controller.
fn group_limit(root: &Path, groups: &str) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_group_sets_the_limit() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/b/memory.max", "max"), ("a/memory.max", "700"), ("memory/memory.limit_in_bytes", "500")]
        {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, format!("{limit}\n")).unwrap();
        }
        assert_eq!(group_limit(root.path(), "0::/a/b\n"), Some(700));
        assert_eq!(group_limit(root.path(), "3:cpu:/a\n4:memory:/seen/from/the/host\n"), Some(500));
        assert_eq!(group_limit(root.path(), "0::/\n"), None);
    }
}
