//! The bodies of PL/pgSQL functions.

pub fn block(bytes: &[u8]) {
    if let Ok(source) = str::from_utf8(bytes) {
        _ = quorate_procedural::check_syntax(source);
    }
}

/// Whatever the scripts have between dollar quotes.
pub fn seeds() -> Vec<Vec<u8>> {
    let scripts =
        [include_str!("../../tests/sql/plpgsql.slt"), include_str!("../../tests/sql/procedures.slt")];
    scripts.iter().flat_map(|script| script.split("$$").skip(1).step_by(2)).map(Vec::from).collect()
}
