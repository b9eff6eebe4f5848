//! Showing users' text on a terminal.

/// Escapes control characters, which a terminal would obey.
pub fn printable(text: &str) -> String {
    // `escape_debug` would escape quotes too.
    let show = |part: &str| {
        let word = part.trim_end_matches(['"', '\'']);
        format!("{}{}", word.escape_debug(), &part[word.len()..])
    };
    text.split_inclusive(['"', '\'']).map(show).collect()
}

#[test]
fn only_what_a_terminal_would_obey_is_escaped() {
    assert_eq!(printable("it's \"café\"\u{1b}[2J\n"), r#"it's "café"\u{1b}[2J\n"#);
}
