//! Chooses between huge and small pages. The allocator asks Linux for huge ones, which speed up a
//! join that keeps growing. Every choice here is a hint, and changes only time and resident memory.

use std::ops::Range;

use crate::args::Resources;

/// `on` or `off`, for whoever knows the machine better.
const SWITCH: &str = "EARLYJOIN_HUGE_PAGES";

/// Chooses for the command. Under a limit memory is reused, so huge pages gain nothing, and their
/// unused parts add about 50 MiB to the process.
pub fn choose(resources: &Resources) {
    if !wants_huge_pages(resources.memory_limit.is_some()) {
        use_small_pages();
    }
}

/// Chooses in a process that is not ours.
pub fn choose_for_library() {
    if !wants_huge_pages(false) {
        use_small_pages_for_heap();
    }
}

fn wants_huge_pages(has_limit: bool) -> bool {
    match std::env::var(SWITCH).as_deref() {
        Ok("on") => true,
        Ok("off") => false,
        _ => !has_limit && !host_takes_free_pages(),
    }
}

/// Whether this is a virtual machine that hands its free memory back to its host.
///
/// It hands back whole huge pages, so each one that we touch has to be faulted in by the host as
/// well. Small pages come first from the fragments that the machine has kept.
fn host_takes_free_pages() -> bool {
    std::fs::read_to_string("/sys/module/page_reporting/parameters/page_reporting_order")
        .is_ok_and(|order| reports_huge_pages(&order))
}

/// A huge page has the order 9. With no device to report to, Linux shows -1, or 11 before 6.2.
fn reports_huge_pages(order: &str) -> bool {
    order.trim().parse().is_ok_and(|order: u8| (1..=9).contains(&order))
}

/// Gives small pages to the whole process, which must be ours.
fn use_small_pages() {
    #[cfg(target_os = "linux")]
    // SAFETY: this call takes no pointer, and only changes how the kernel backs our memory.
    unsafe {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused);
    }
}

/// Gives small pages to the allocator's first GiB, which it has reserved as one mapping. The other
/// libraries of the process keep their pages.
fn use_small_pages_for_heap() {
    let Ok(maps) = std::fs::read_to_string("/proc/self/maps") else { return };
    // The text itself lies on the heap.
    if let Some(heap) = mapping_of(maps.as_ptr().addr(), &maps) {
        advise_small_pages(heap);
    }
}

fn mapping_of(address: usize, maps: &str) -> Option<Range<usize>> {
    let bounds = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    maps.lines().filter_map(bounds).find(|mapping| mapping.contains(&address))
}

#[cfg(target_os = "linux")]
fn advise_small_pages(mapping: Range<usize>) {
    let start = std::ptr::without_provenance_mut(mapping.start);
    // SAFETY: this advice neither reads nor changes the contents of any memory.
    unsafe { libc::madvise(start, mapping.len(), libc::MADV_NOHUGEPAGE) };
}

#[cfg(not(target_os = "linux"))]
fn advise_small_pages(_: Range<usize>) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_order_that_a_device_has_set_counts() {
        assert!(["9\n", "5\n"].into_iter().all(reports_huge_pages));
        assert!(!["-1\n", "11\n", "4294967295\n", ""].into_iter().any(reports_huge_pages));
    }

    #[test]
    fn an_address_belongs_to_the_mapping_that_starts_at_or_before_it() {
        let maps = "1000-3000 r-xp 00000000 fe:00 7 /lib/a-b.so\n3000-a000 rw-p 00000000 00:00 0\n";
        assert_eq!(mapping_of(0x2fff, maps), Some(0x1000..0x3000));
        assert_eq!(mapping_of(0x3000, maps), Some(0x3000..0xa000));
        assert_eq!(mapping_of(0xa000, maps), None);
    }
}
