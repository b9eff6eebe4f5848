//! parking_lot's locks, counting each exclusive hold as a hazard of the thread that has it.

#![allow(unsafe_code)]

use std::time::{Duration, Instant};

use parking_lot::lock_api::{self, GuardNoSend};

use crate::add_hazards;

#[inline]
fn counted(is_locked: bool) -> bool {
    add_hazards(is_locked.into());
    is_locked
}

pub struct RawMutex(parking_lot::RawMutex);

// SAFETY: every call is passed on to a correct lock.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = Self(lock_api::RawMutex::INIT);
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        self.0.lock();
        add_hazards(1);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        counted(self.0.try_lock())
    }

    #[inline]
    unsafe fn unlock(&self) {
        add_hazards(-1);
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() }
    }
}

// SAFETY: every call is passed on to a correct lock.
unsafe impl lock_api::RawMutexTimed for RawMutex {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, timeout: Duration) -> bool {
        counted(self.0.try_lock_for(timeout))
    }

    fn try_lock_until(&self, deadline: Instant) -> bool {
        counted(self.0.try_lock_until(deadline))
    }
}

pub struct RawRwLock(parking_lot::RawRwLock);

// SAFETY: every call is passed on to a correct lock.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = Self(lock_api::RawRwLock::INIT);
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock_shared(&self) {
        self.0.lock_shared();
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        self.0.try_lock_shared()
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        // SAFETY: the caller holds a shared lock.
        unsafe { self.0.unlock_shared() }
    }

    #[inline]
    fn lock_exclusive(&self) {
        self.0.lock_exclusive();
        add_hazards(1);
    }

    #[inline]
    fn try_lock_exclusive(&self) -> bool {
        counted(self.0.try_lock_exclusive())
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        add_hazards(-1);
        // SAFETY: the caller holds the exclusive lock.
        unsafe { self.0.unlock_exclusive() }
    }
}
