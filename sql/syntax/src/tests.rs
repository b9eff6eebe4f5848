use proptest::prelude::*;
use quorate_fiber::Fiber;
use quorate_values::sqlstate::{STATEMENT_TOO_COMPLEX, SYNTAX_ERROR};

use super::ast::{Expr, ExprKind, Literal};
use super::*;

/// An expression with its structure spelled out in parentheses.
fn structure(expr: &Expr) -> String {
    let joined = |operands: &[Expr], word| operands.iter().map(structure).collect::<Vec<_>>().join(word);
    match &expr.kind {
        ExprKind::Column(names) => names.join("."),
        ExprKind::Literal(Literal::Number(text) | Literal::String(text)) => text.clone(),
        ExprKind::Operator { operator, left: None, right } => format!("({operator} {})", structure(right)),
        ExprKind::Operator { operator, left: Some(left), right } => {
            format!("({} {operator} {})", structure(left), structure(right))
        }
        ExprKind::And(operands) => format!("({})", joined(operands, " and ")),
        ExprKind::Or(operands) => format!("({})", joined(operands, " or ")),
        ExprKind::Not(operand) => format!("(not {})", structure(operand)),
        ExprKind::IsNull { operand, .. } => format!("({} is null)", structure(operand)),
        ExprKind::Cast(operand, ty) => format!("({}::{})", structure(operand), ty.name.name),
        other => panic!("unexpected {other:?}"),
    }
}

fn parsed(text: &str) -> String {
    structure(&parse_with(text, Parser::expr).unwrap())
}

/// Whether the text parses, on a stack like a session's.
fn outcome(text: String) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(Fiber::new(move || parse(&text).map(drop))?)
}

#[test]
fn operators_bind_as_in_postgresql() {
    assert_eq!(parsed("a + b * c ^ d ^ e"), "(a + (b * ((c ^ d) ^ e)))");
    assert_eq!(parsed("not a = b is null and c or d"), "(((not ((a = b) is null)) and c) or d)");
    assert_eq!(parsed("a || b + c like d"), "((a || (b + c)) ~~ d)");
    assert_eq!(parsed("-2 ^ 2"), "(-2 ^ 2)");
    assert_eq!(parsed("-2::int8"), "(- (2::int8))");
    assert_eq!(parsed("@ a + b"), "(@ (a + b))");
    assert!(parse_with("a < b < c", Parser::expr).is_err());
}

#[test]
fn a_trailing_sign_leaves_only_standard_operators() {
    assert_eq!(parsed("a<-1"), "(a < -1)");
    assert_eq!(parsed("a>=+-b"), "(a >= (+ (- b)))");
    assert_eq!(parsed("a%-1"), "(a %- 1)");
    assert_eq!(parsed("a*--note\nb"), "(a * b)");
}

#[test]
fn strings_and_identifiers_are_decoded() {
    assert_eq!(parsed("'it''s'\n' here'"), "it's here");
    assert_eq!(parsed(r"U&'\0061\+01F600\D83D\DE00'"), "a😀😀");
    assert_eq!(parsed(r"E'\xC3\xA9\n\101\u0042\q'"), "é\nABq");
    assert_eq!(parsed("e'\\''''\n'\\'' || '\\'"), "(''' || \\)");
    assert_eq!(parsed("$tag$ $$ $tag$"), " $$ ");
    assert_eq!(parsed("Mixed.\"Ca\"\"se\""), "mixed.Ca\"se");
    assert_eq!(parsed(&"é".repeat(40)), "é".repeat(31));
}

#[test]
fn errors_are_placed_in_characters() {
    let error = parse("SELECT 'é',\n FROM t").unwrap_err();
    assert_eq!((error.code, error.position), (SYNTAX_ERROR, Some(14)));
    assert_eq!(error.message, "syntax error at or near \"FROM\"");
    assert_eq!(parse("SELECT 1 +").unwrap_err().message, "syntax error at end of input");
}

#[test]
fn a_mistake_is_told_from_a_missing_feature() {
    assert_eq!(parse("CREATE TABEL t ()").unwrap_err().message, "syntax error at or near \"TABEL\"");
    assert_eq!(parse("LOAD 'a'").unwrap_err().message, "LOAD is not supported");
}

#[test]
fn nesting_is_bounded() {
    let nested =
        |open: &str, inner, close: &str| format!("{}{inner}{}", open.repeat(10_000), close.repeat(10_000));
    let texts = [
        format!("SELECT {}", nested("(", "1", ")")),
        format!("SELECT {}", nested("NOT ", "true", "")),
        format!("SELECT {}", nested("", "1", " + 1")),
        format!("SELECT ARRAY{}", nested("[", "1", "]")),
        format!("SELECT FROM {}", nested("(", "a CROSS JOIN b", ")")),
        format!("SELECT FROM {}", nested("", "a", " CROSS JOIN b")),
        nested("", "SELECT", " UNION SELECT"),
    ];
    for text in texts {
        assert_eq!(outcome(text.clone()).unwrap_err().code, STATEMENT_TOO_COMPLEX, "{}", &text[..30]);
    }
}

#[test]
fn long_lists_are_flat() {
    outcome(format!("SELECT a = 0{}", " OR a = 1".repeat(50_000))).unwrap();
    outcome(format!("SELECT a IN (0{})", ", 1".repeat(100_000))).unwrap();
}

proptest! {
    #[test]
    fn any_sequence_of_tokens_is_parsed_or_refused(
        words in prop::collection::vec(prop::sample::select(WORDS.split(' ').collect::<Vec<_>>()), 0..16),
        start in prop::sample::select(vec!["", "select", "retrieve (", "append t", "update t set", "select from"]),
        spaced: bool,
    ) {
        let text = format!("{start} {}", words.join(if spaced { " " } else { "" }));
        if let Err(error) = crate::quel::parse(&text, &Default::default(), true) {
            prop_assert!(error.position.is_none_or(|position| position <= text.chars().count() + 1));
        }
    }
}

const WORDS: &str = "( ) [ ] , . ; : :: * = - < ' \" \\ $ $1 $$ /* */ -- \n 1 1e é a e u& all any as by case count \
    from in interval is join not on over row select to union values where with";
