//! The scripts of `tests/sql`, over the wire. With `SLT_URL` that server is used in place of a new node.

use crate::harness::{Subject, postgresql};

#[test]
fn sql_scripts() {
    quorate_scripts::run(&Subject::new().config, quorate_scripts::is_recording());
}

#[test]
fn postgresql_gives_the_recorded_answers() {
    quorate_scripts::run(&postgresql().config(), false);
}
