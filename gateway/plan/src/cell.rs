//! Memory that the daemon and a data plane use at the same time.

macro_rules! cell {
    ($(#[$doc:meta])* $name:ident, $atomic:ident, $value:ty) => {
        $(#[$doc])*
        #[derive(Debug, Default)]
        #[repr(transparent)]
        pub struct $name(
            #[cfg(not(target_arch = "bpf"))] pub core::sync::atomic::$atomic,
            #[cfg(target_arch = "bpf")] pub core::cell::UnsafeCell<$value>,
        );

        #[cfg(not(target_arch = "bpf"))]
        impl $name {
            /// Reads the value.
            #[inline]
            pub fn get(&self) -> $value {
                self.0.load(core::sync::atomic::Ordering::Acquire)
            }

            /// Publishes a value, and with it all that was written before.
            #[inline]
            pub fn set(&self, value: $value) {
                self.0.store(value, core::sync::atomic::Ordering::Release);
            }
        }

        // BPF has no acquiring load before Linux 6.15. The programs reach each record through an
        // index that they have just loaded, and that dependency orders the two reads.
        #[cfg(target_arch = "bpf")]
        #[expect(unsafe_code, reason = "`core` has no 32-bit atomics for BPF")]
        impl $name {
            /// Reads the value, as the kernel's `READ_ONCE` does.
            #[inline(always)]
            pub fn get(&self) -> $value {
                // SAFETY: the cell is aligned, and BPF loads an aligned word in one piece.
                unsafe { self.0.get().read_volatile() }
            }

            /// Writes the value, as the kernel's `WRITE_ONCE` does.
            #[inline(always)]
            pub fn set(&self, value: $value) {
                // SAFETY: as in `get`.
                unsafe { self.0.get().write_volatile(value) }
            }
        }
    };
}

cell! {
    /// A shared `u32`.
    Word, AtomicU32, u32
}

cell! {
    /// A shared `u64`.
    Long, AtomicU64, u64
}
