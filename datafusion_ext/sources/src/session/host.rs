//! How much memory this process may use, by the machine, its container and its resource limits.

use std::fs::read_to_string;
use std::path::Path;

/// Resident memory that no pool counts: the program, decoders, and batches on their way.
const UNCOUNTED: u64 = 64 << 20;
/// Address space that is mapped and hardly used, most of it for the stacks of threads.
const MAPPED: u64 = 256 << 20;

/// What queries may hold before they spill, or `None` where the system does not tell.
pub(super) fn safe_memory_share() -> Option<usize> {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let container = cgroup_limit(&groups, Path::new("/sys/fs/cgroup"));
    share_of(physical_memory().into_iter().chain(container).min(), mapping_limit())
}

/// The share of a limit on `resident` memory and of one on `mapped` memory. The second is smaller,
/// since the allocator keeps freed memory mapped.
fn share_of(resident: Option<u64>, mapped: Option<u64>) -> Option<usize> {
    let resident = resident.map(|bytes| (bytes.saturating_sub(UNCOUNTED) / 3 * 2).max(bytes / 8));
    let mapped = mapped.map(|bytes| (bytes.saturating_sub(MAPPED) / 2).max(bytes / 16));
    resident.into_iter().chain(mapped).min().map(|bytes| bytes.try_into().unwrap_or(usize::MAX))
}

/// The least limit of the control groups in `groups`, which is the text of `/proc/self/cgroup`, and
/// of their ancestors. A container may see its own group as the root of the tree at `mount`.
fn cgroup_limit(groups: &str, mount: &Path) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, files): (_, &[&str]) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes", "memory.stat"])
            }
            _ => return None,
        };
        let folders = Path::new(group.trim_start_matches('/')).ancestors();
        folders
            .flat_map(|folder| files.iter().map(move |file| folder.join(file)))
            .filter_map(|file| limit_in(&read_to_string(root.join(file)).ok()?))
            .min()
    };
    groups.lines().filter_map(limit_of).min()
}

/// The number that is all of `text`, or else the limit among the statistics of a group of cgroup v1.
/// That one includes the limits of ancestors, which a container cannot see.
fn limit_in(text: &str) -> Option<u64> {
    let inherited = text.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "));
    inherited.unwrap_or(text).trim().parse().ok()
}

/// The bytes of this process that are in physical memory now, where the system tells.
pub(super) fn resident_memory() -> Option<usize> {
    let pages: u64 = read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    (pages * page_size()?).try_into().ok()
}

#[cfg(unix)]
fn system_value(name: libc::c_int) -> Option<u64> {
    // SAFETY: `sysconf` takes no pointer, and returns -1 for a name that it does not know.
    unsafe { libc::sysconf(name) }.try_into().ok()
}

#[cfg(unix)]
fn page_size() -> Option<u64> {
    system_value(libc::_SC_PAGESIZE)
}

#[cfg(unix)]
fn physical_memory() -> Option<u64> {
    system_value(libc::_SC_PHYS_PAGES)?.checked_mul(page_size()?)
}

/// The lesser of `ulimit -d` and `ulimit -v`.
#[cfg(unix)]
fn mapping_limit() -> Option<u64> {
    let limit_of = |resource| {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `getrlimit` only writes to `limit`, which outlives the call.
        let known = unsafe { libc::getrlimit(resource, &mut limit) } == 0;
        (known && limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur as _)
    };
    [libc::RLIMIT_DATA, libc::RLIMIT_AS].into_iter().filter_map(limit_of).min()
}

#[cfg(not(unix))]
use {unknown as mapping_limit, unknown as page_size, unknown as physical_memory};

#[cfg(not(unix))]
fn unknown() -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_on_the_way_to_the_root_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("pod/job/memory.max", "max\n"),
            ("pod/memory.max", "3000\n"),
            ("other/memory.high", "10\n"),
            ("memory/memory.limit_in_bytes", "5000\n"),
            ("memory/child/memory.stat", "cache 1\nhierarchical_memory_limit 4000\nrss 2\n"),
            ("memory/job/memory.limit_in_bytes", "9223372036854771712\n"),
        ] {
            let path = mount.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        for (groups, limit) in [
            ("0::/pod/job\n", Some(3000)),
            ("0::/other\n", Some(10)),
            ("0::/\n", None),
            ("4:memory:/child\n", Some(4000)),
            ("5:cpu:/pod\n4:memory:/job\n0::/\n", Some(5000)),
            ("4:cpuacct,memory:/docker/not-mounted-here\n", Some(5000)),
        ] {
            assert_eq!(cgroup_limit(groups, mount.path()), limit, "{groups}");
        }
    }

    #[test]
    fn the_share_leaves_room_and_is_never_nothing() {
        assert_eq!(share_of(None, None), None);
        assert_eq!(share_of(Some(3136 << 20), None), Some(2048 << 20));
        assert_eq!(share_of(Some(3136 << 20), Some(1280 << 20)), Some(512 << 20));
        assert_eq!(share_of(Some(64 << 20), None), Some(8 << 20));
    }
}
