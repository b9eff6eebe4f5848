//! The extensions that a database can create, a folder for each.

mod citext;
#[cfg(test)]
mod tests;

use quorate_values::Extension;

static ALL: &[&Extension] = &[
    &citext::EXTENSION, // 14000
];

/// Call it before any catalog or row is read, and before functions are declared.
pub fn install() {
    Extension::install(ALL);
}
