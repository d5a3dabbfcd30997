//! Instants, as expiries store them.

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Millis(pub i64);

impl Millis {
    pub const NEVER: Self = Self(i64::MAX);

    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    /// Whether something that expires at this instant is gone by `now`. It lives through its last millisecond.
    #[inline]
    pub fn has_passed(self, now: Self) -> bool {
        self < now
    }
}

/// The processor's counter of time, in a unit of its own, if it has one. It is here because reading it is `unsafe`.
#[inline]
pub fn ticks() -> Option<u64> {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(target_arch = "aarch64")]
    {
        let ticks;
        // SAFETY: it reads a register that every process may read.
        unsafe { std::arch::asm!("mrs {}, cntvct_el0", out(reg) ticks, options(nomem, nostack, preserves_flags)) };
        Some(ticks)
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    None
}
