//! Properties that every type and function must have. Particular answers are checked by the SQL scripts.

mod encodings;
mod functions;
mod generate;
mod golden;
mod numeric;

use fastrand::Rng;

/// Random cases for each type or function.
const CASES: usize = 150;

fn seeded() -> Rng {
    Rng::with_seed(0x5EED)
}
