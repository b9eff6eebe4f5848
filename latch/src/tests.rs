//! Panics in processes of their own, since some must end them.

use std::os::unix::process::ExitStatusExt;
use std::panic::catch_unwind;
use std::process::Command;

use super::*;

const SIGABRT: i32 = 6;

static MUTEX: Mutex<()> = Mutex::new(());
static RW_LOCK: RwLock<()> = RwLock::new(());

fn fail<T>(_held: T) {
    panic!("a planted panic");
}

/// Ways to panic, each with whether the process survives it.
const PANICS: [(fn(), bool); 11] = [
    (|| fail(()), false),
    (|| private(|| fail(())), true),
    (|| private(|| fail(MUTEX.lock())), false),
    (|| private(|| fail(MUTEX.try_lock())), false),
    (|| private(|| fail(RW_LOCK.write())), false),
    (|| private(|| fail(RW_LOCK.read())), true),
    (|| private(|| fail([MUTEX.try_lock(), MUTEX.try_lock()].map(drop))), true),
    (|| private(|| shared(|| fail(()))), false),
    (|| private(|| shared(|| private(|| fail(())))), true),
    (|| shared(|| private(|| fail(()))), false),
    // A panic that was survived leaves no trace.
    (|| fail(catch_unwind(|| private(|| fail(())))), false),
];

#[test]
fn a_panic_stops_the_process_unless_nothing_shared_is_being_changed() {
    if let Ok(number) = std::env::var("PLANTED_PANIC") {
        abort_on_shared_panics();
        return assert!(catch_unwind(PANICS[number.parse::<usize>().unwrap()].0).is_err());
    }
    for (number, (_, is_survived)) in PANICS.iter().enumerate() {
        let mut child = Command::new(std::env::current_exe().unwrap());
        let status = child.env("PLANTED_PANIC", number.to_string()).output().unwrap().status;
        assert_eq!(
            (status.success(), status.signal()),
            (*is_survived, (!is_survived).then_some(SIGABRT)),
            "{number}"
        );
    }
}
