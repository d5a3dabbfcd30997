//! The allocator, with a count of the memory that it has handed out.

use std::{
    alloc::{GlobalAlloc, Layout},
    cell::Cell,
    sync::atomic::{AtomicIsize, Ordering::Relaxed},
};

// `build.rs` compiles these.
unsafe extern "C" {
    safe fn mi_malloc(size: usize) -> *mut u8;
    fn mi_malloc_aligned(size: usize, align: usize) -> *mut u8;
    fn mi_zalloc_aligned(size: usize, align: usize) -> *mut u8;
    fn mi_realloc_aligned(block: *mut u8, size: usize, align: usize) -> *mut u8;
    fn mi_free(block: *mut u8);
    safe fn mi_good_size(size: usize) -> usize;
    safe fn mi_collect(force: bool);
    safe fn redshank_set_purge_delay(milliseconds: std::ffi::c_long);
}

/// A thread reports to the shared count once its own has drifted this far, so threads rarely share a cache line.
const REPORT_AT: usize = 8 * 1024;

/// Among other statics, each report would cost every reader of those a cache miss.
#[repr(align(128))]
struct OwnLine(AtomicIsize);

static USED: OwnLine = OwnLine(AtomicIsize::new(0));

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

/// The name that INFO gives.
pub const ALLOCATOR: &str = "mimalloc";

/// A global allocator that [`used`] can report on.
pub struct Counting;

/// The bytes allocated now, as the allocator rounds them, to within 8 KB for each other thread.
/// It is zero unless [`Counting`] is the global allocator.
pub fn used() -> usize {
    usize::try_from(USED.0.load(Relaxed) + UNREPORTED.get()).unwrap_or(0)
}

/// Reports this thread's count. A thread calls it last of all, or [`used`] drifts.
pub fn settle() {
    USED.0.fetch_add(UNREPORTED.take(), Relaxed);
}

/// Returns the memory that this thread has freed to the system.
pub fn purge() {
    mi_collect(true);
}

/// Whether freed memory goes back to the system at once, or is kept for a second in case it is needed again.
pub fn set_frugal(is_frugal: bool) {
    redshank_set_purge_delay(if is_frugal { 0 } else { 1000 });
}

/// What an allocation of `size` bytes really takes.
#[inline]
pub fn rounded(size: usize) -> usize {
    match size {
        ..=64 => (size + 7) & !7,
        // Four classes lie between two powers of two.
        65..=0x1_0000 => ((size - 1) | ((1 << ((size - 1).ilog2() - 2)) - 1)) + 1,
        _ => mi_good_size(size),
    }
}

/// Whether blocks of this size class are aligned to their size. Others are aligned by padding them.
#[inline]
pub(crate) fn is_aligned_for_free(class: usize) -> bool {
    class.is_power_of_two() && class <= 4096
}

/// The size that the allocator has to find for a block of this size and alignment.
#[inline]
fn padded(size: usize, align: usize) -> usize {
    let is_free = align <= NATURAL_ALIGNMENT || (align <= size && is_aligned_for_free(rounded(size)));
    if is_free { size } else { size + align - 1 }
}

/// Starts to load a cache line that will be needed soon.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, valid for any address, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint, valid for any address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// The same, for a line that this core will write, so that other cores give it up now.
#[inline]
pub(crate) fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, valid for any address. A processor that lacks this one does nothing.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Starts to take all the lines of a value from the core that last had them, so that they do not come one by one.
#[inline]
pub fn claim<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of::<T>()).step_by(64).for_each(|offset| prefetch_to_write(start.wrapping_add(offset)));
}

/// Counts a block that went from `old` to `new` bytes.
#[inline]
fn count(old: usize, new: usize) {
    let unreported = UNREPORTED.get() + rounded(new) as isize - rounded(old) as isize;
    UNREPORTED.set(unreported);
    if unreported.unsigned_abs() > REPORT_AT {
        settle();
    }
}

#[inline]
fn counted(block: *mut u8, old: usize, new: usize) -> *mut u8 {
    if !block.is_null() {
        count(old, new);
    }
    block
}

/// Every block is aligned to a word, and the allocator's plain calls are quicker than its aligned ones.
const NATURAL_ALIGNMENT: usize = 8;

// SAFETY: every call goes to mimalloc with the caller's arguments, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same, and the plain call gives the natural alignment.
        let block = unsafe {
            match layout.align() {
                ..=NATURAL_ALIGNMENT => mi_malloc(layout.size()),
                _ => mi_malloc_aligned(layout.size(), layout.align()),
            }
        };
        counted(block, 0, padded(layout.size(), layout.align()))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        counted(unsafe { mi_zalloc_aligned(layout.size(), layout.align()) }, 0, padded(layout.size(), layout.align()))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let [old, new] = [layout.size(), size].map(|size| padded(size, layout.align()));
        // SAFETY: the caller's contract is the same.
        counted(unsafe { mi_realloc_aligned(block, size, layout.align()) }, old, new)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(padded(layout.size(), layout.align()), 0);
        // SAFETY: the caller's contract is the same.
        unsafe { mi_free(block) }
    }
}
