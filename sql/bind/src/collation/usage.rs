//! What operators, functions and aggregates need of a collation.

use quorate_catalog::tree::SortKey;
use quorate_values::registry::Comparison;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Usage {
    /// It asks which of two values is the greater.
    Order,
    /// It asks only whether two are equal, which under a deterministic collation their bytes tell.
    Equality,
    /// It looks inside text, as these words name, and so cannot work under a nondeterministic collation.
    Search(&'static str),
    /// It changes the case of letters.
    Case,
    /// It changes their case, and then looks inside the text.
    CaselessSearch,
}

impl Usage {
    pub fn of_comparison(comparison: Comparison) -> Self {
        if matches!(comparison, Comparison::Equal | Comparison::NotEqual) {
            Self::Equality
        } else {
            Self::Order
        }
    }

    pub fn of_sort<Key>(key: &SortKey<Key>) -> Self {
        if key.by_code_point { Self::Equality } else { Self::Order }
    }

    /// That of a built-in function or operator, with how many of its leading arguments it concerns.
    pub fn of_function(signature: &str) -> Option<(Self, usize)> {
        let (name, arguments) = signature.split_once('(')?;
        let stem = ["text_", "text", "name", "bpchar", "citext_", "jsonb_", "array_", "record_"]
            .into_iter()
            .find_map(|prefix| name.strip_prefix(prefix));
        Some(match (name, stem) {
            (_, Some("lt" | "le" | "gt" | "ge" | "cmp" | "smaller" | "larger")) => (Self::Order, 2),
            (_, Some("eq" | "ne")) => (Self::Equality, 2),
            ("width_bucket", _) => (Self::Order, 2),
            ("@>" | "<@" | "&&", _) if arguments.starts_with("anyarray") => (Self::Equality, 2),
            ("array_position" | "array_positions" | "array_remove", _) => (Self::Equality, 2),
            ("array_replace", _) => (Self::Equality, 3),
            ("~~" | "!~~" | "~~*" | "!~~*", _) if arguments.starts_with("citext") => {
                (Self::CaselessSearch, 2)
            }
            _ if !["text", "bpchar", "name"].iter().any(|ty| arguments.starts_with(ty)) => return None,
            ("lower" | "upper", _) => (Self::Case, 1),
            ("~~" | "!~~" | "like", _) => (Self::Search("LIKE"), 2),
            ("~~*" | "!~~*", _) => (Self::CaselessSearch, 2),
            ("~" | "!~" | "~*" | "!~*", _) => (Self::Search("regular expressions"), 2),
            ("substring", _) if arguments.starts_with("text,text") => {
                (Self::Search("regular expressions"), 2)
            }
            _ if name.starts_with("regexp_") => (Self::Search("regular expressions"), 2),
            ("strpos" | "position" | "replace" | "split_part" | "starts_with" | "^@", _)
            | ("string_to_array" | "string_to_table", _) => (Self::Search("substring searches"), 2),
            _ => return None,
        })
    }
}

/// Whether the built-in aggregate compares its arguments, and returns one of them or a count.
pub fn compares_arguments(signature: &str) -> bool {
    let names = ["min", "max", "mode", "percentile_disc", "rank", "dense_rank", "percent_rank", "cume_dist"];
    signature.split_once('(').is_some_and(|(name, _)| names.contains(&name))
}
