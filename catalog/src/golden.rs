//! The bytes of the catalog's rows.

use quorate_values::Value;

use crate::Object;
use crate::tree::{Expr, Query, Statement};

#[test]
fn golden_bytes() {
    quorate_golden::check("catalog", |golden| {
        // The parts come first, so that each of their variants is shown without an object around it.
        golden.strict_json::<Value>("constant");
        golden.strict_json::<Query>("query");
        golden.strict_json::<Expr>("expression");
        golden.strict_json::<Statement>("statement");
        golden.strict_json::<Object>("object");
        let row = golden.recorded("row", || Object::Schema(Default::default()).encode().unwrap());
        assert_eq!(Object::decode(&row).and_then(|object| object.encode()), Ok(row));
    });
}
