//! Function calls, with the forms that SQL spells with keywords, and window definitions.

use quorate_catalog::tree::{FrameBound, FrameExclusion, FrameUnits};
use quorate_values::Result;
use quorate_values::sqlstate::{SYNTAX_ERROR, WINDOWING_ERROR};

use super::Parser;
use super::ast::{Call, Expr, ExprKind, Frame, Literal, Name, Over, Position, TypeName, Window};
use super::primary::cast;

/// A call of a built-in function that was written in SQL's own syntax.
pub(super) fn special_call(name: &str, arguments: Vec<Expr>, position: Position) -> Expr {
    let call =
        Call { name: Name::builtin(name, position), arguments, special_syntax: true, ..Call::default() };
    Expr { kind: ExprKind::Call(Box::new(call)), position }
}

/// The keywords that stand for a value, and whether each takes a precision.
const CURRENT_VALUES: [(&str, bool); 11] = [
    ("current_date", false),
    ("current_time", true),
    ("current_timestamp", true),
    ("localtime", true),
    ("localtimestamp", true),
    ("current_user", false),
    ("current_role", false),
    ("session_user", false),
    ("user", false),
    ("current_catalog", false),
    ("current_schema", false),
];

impl Parser<'_> {
    /// `name(arguments)` and the clauses of aggregates and window functions.
    pub(super) fn call(&mut self) -> Result<Expr> {
        let position = self.position();
        let mut call = Box::new(Call { name: self.function_name()?, ..Call::default() });
        self.parenthesized(|p| p.arguments(&mut call))?;
        if self.at_string() {
            return self.modified_typed_literal(*call);
        }
        if self.at("within group") {
            if call.distinct || call.variadic || !call.order_by.is_empty() {
                return Err(
                    self.error(SYNTAX_ERROR, "cannot use DISTINCT, VARIADIC or ORDER BY with WITHIN GROUP")
                );
            }
            self.expect("within group ( order by")?;
            (call.order_by, call.within_group) = (self.list(Self::order_by)?, true);
            self.expect(")")?;
        }
        if self.eat("filter (") {
            self.expect("where")?;
            call.filter = Some(self.expr()?);
            self.expect(")")?;
        }
        if self.eat("over") {
            let over = if self.at("(") {
                Over::Inline(self.window()?)
            } else {
                Over::Named(self.located_identifier()?)
            };
            call.over = Some(over);
        }
        Ok(Expr { kind: ExprKind::Call(call), position })
    }

    /// What looked like a call is a literal such as `timestamptz(3) '...'`.
    fn modified_typed_literal(&mut self, call: Call) -> Result<Expr> {
        let modifiers = call.arguments.iter().map(|argument| match &argument.kind {
            ExprKind::Literal(Literal::Number(digits)) => digits.parse().ok(),
            _ => None,
        });
        let modifiers = modifiers.collect::<Option<_>>().ok_or_else(|| self.syntax_error())?;
        Ok(cast(self.primary()?, TypeName::new(call.name, modifiers)))
    }

    fn arguments(&mut self, call: &mut Call) -> Result<()> {
        call.star = self.eat("*");
        if call.star || self.at(")") {
            return Ok(());
        }
        call.distinct = !self.eat("all") && self.eat("distinct");
        loop {
            call.variadic = self.eat("variadic");
            if self.at_offset(1, "=>") || self.at_offset(1, ":=") {
                if call.argument_names.iter().any(|name| name == self.word(0)) {
                    return Err(self.error(
                        SYNTAX_ERROR,
                        format!("argument name \"{}\" used more than once", self.word(0)),
                    ));
                }
                call.argument_names.push(self.label()?);
                self.advance_token();
            } else if !call.argument_names.is_empty() {
                return Err(self.error(SYNTAX_ERROR, "positional argument cannot follow named argument"));
            }
            call.arguments.push(self.expr()?);
            if call.variadic || !self.eat(",") {
                break;
            }
        }
        call.order_by = self.after("order by", |p| p.list(Self::order_by))?.unwrap_or_default();
        Ok(())
    }

    /// `CAST`, `COALESCE`, `EXTRACT`, `CURRENT_DATE` and their like, if one is next.
    pub(super) fn keyword_call(&mut self) -> Result<Option<Expr>> {
        let position = self.position();
        if !self.at("current_schema (")
            && let Some(&(keyword, precise)) = CURRENT_VALUES.iter().find(|(keyword, _)| self.eat(keyword))
        {
            let precision = if precise { self.optional_precision()? } else { None };
            return Ok(Some(Expr { kind: ExprKind::Current { keyword, precision }, position }));
        }
        if self.eat("collation for") {
            let (name, arguments) =
                (Name::builtin("pg_collation_for", position), vec![self.parenthesized(Self::expr)?]);
            return Ok(Some(Expr {
                kind: ExprKind::Call(Box::new(Call { name, arguments, ..Call::default() })),
                position,
            }));
        }
        if !self.at_offset(1, "(") {
            return Ok(None);
        }
        let inside: fn(&mut Self, Position) -> Result<ExprKind> = match self.word(0) {
            "cast" => |p, _| {
                let operand = Box::new(p.expr()?);
                p.expect("as")?;
                Ok(ExprKind::Cast(operand, Box::new(p.type_name()?)))
            },
            "nullif" => |p, _| {
                let left = Box::new(p.expr()?);
                p.expect(",")?;
                Ok(ExprKind::NullIf(left, Box::new(p.expr()?)))
            },
            "coalesce" => |p, _| p.list(Self::expr).map(ExprKind::Coalesce),
            "grouping" => |p, _| p.list(Self::expr).map(ExprKind::Grouping),
            "greatest" => |p, _| Ok(ExprKind::Extreme { greatest: true, operands: p.list(Self::expr)? }),
            "least" => |p, _| Ok(ExprKind::Extreme { greatest: false, operands: p.list(Self::expr)? }),
            "extract" => Self::extract,
            "normalize" => Self::normalize,
            "overlay" => Self::overlay,
            "position" => Self::position_in,
            "substring" => Self::substring,
            "trim" => Self::trim,
            word if word.starts_with("xml") => return Err(self.unsupported("XML")),
            _ => return Ok(None),
        };
        self.advance_token();
        Ok(Some(Expr { kind: self.parenthesized(|p| inside(p, position))?, position }))
    }

    fn extract(&mut self, position: Position) -> Result<ExprKind> {
        let field = if self.at_string() { self.string()? } else { self.identifier()? };
        self.expect("from")?;
        let field = Expr { kind: ExprKind::Literal(Literal::String(field)), position };
        Ok(special_call("extract", vec![field, self.expr()?], position).kind)
    }

    fn normalize(&mut self, position: Position) -> Result<ExprKind> {
        let mut arguments = vec![self.expr()?];
        arguments.extend(self.after(",", |p| p.normal_form().ok_or_else(|| p.syntax_error()))?);
        Ok(special_call("normalize", arguments, position).kind)
    }

    /// The name of a Unicode normal form, as a string.
    pub(super) fn normal_form(&mut self) -> Option<Expr> {
        let position = self.position();
        let form = ["nfc", "nfd", "nfkc", "nfkd"].into_iter().find(|form| self.eat(form))?;
        Some(Expr { kind: ExprKind::Literal(Literal::String(form.to_uppercase())), position })
    }

    /// The rest of a call that could have used keywords but uses commas.
    fn plain_call(&mut self, name: &str, first: Expr, position: Position) -> Result<ExprKind> {
        let mut arguments = vec![first];
        arguments.extend(self.after(",", |p| p.list(Self::expr))?.into_iter().flatten());
        Ok(ExprKind::Call(Box::new(Call { name: Name::plain(name, position), arguments, ..Call::default() })))
    }

    fn overlay(&mut self, position: Position) -> Result<ExprKind> {
        let subject = self.expr()?;
        let Some(replacement) = self.after("placing", Self::expr)? else {
            return self.plain_call("overlay", subject, position);
        };
        self.expect("from")?;
        let mut arguments = vec![subject, replacement, self.expr()?];
        arguments.extend(self.after("for", Self::expr)?);
        Ok(special_call("overlay", arguments, position).kind)
    }

    fn position_in(&mut self, position: Position) -> Result<ExprKind> {
        let sought = self.restricted_expr()?;
        self.expect("in")?;
        Ok(special_call("position", vec![self.restricted_expr()?, sought], position).kind)
    }

    fn substring(&mut self, position: Position) -> Result<ExprKind> {
        let subject = self.expr()?;
        let arguments = if let Some(pattern) = self.after("similar", Self::expr)? {
            self.expect("escape")?;
            vec![subject, pattern, self.expr()?]
        } else if let Some(start) = self.after("from", Self::expr)? {
            [subject, start].into_iter().chain(self.after("for", Self::expr)?).collect()
        } else if let Some(length) = self.after("for", Self::expr)? {
            match self.after("from", Self::expr)? {
                Some(start) => vec![subject, start, length],
                None => {
                    let start = Expr { kind: ExprKind::Literal(Literal::Number("1".into())), position };
                    vec![subject, start, cast(length, TypeName::builtin("int4", position))]
                }
            }
        } else {
            return self.plain_call("substring", subject, position);
        };
        Ok(special_call("substring", arguments, position).kind)
    }

    fn trim(&mut self, position: Position) -> Result<ExprKind> {
        let sides = [("both", "btrim"), ("leading", "ltrim"), ("trailing", "rtrim")];
        let name = self.eat_one_of(&sides).unwrap_or("btrim");
        let mut arguments = if self.at("from") { vec![] } else { self.list(Self::expr)? };
        if arguments.len() <= 1 && self.eat("from") {
            arguments.splice(..0, self.list(Self::expr)?);
        }
        Ok(special_call(name, arguments, position).kind)
    }

    /// A parenthesized window definition.
    pub(super) fn window(&mut self) -> Result<Window> {
        let position = self.position();
        self.parenthesized(|p| {
            let named = p.at_identifier() && !matches!(p.word(0), "partition" | "rows" | "range" | "groups");
            Ok(Window {
                base: if named { Some(p.located_identifier()?) } else { None },
                partition_by: p.after("partition by", |p| p.list(Self::expr))?.unwrap_or_default(),
                order_by: p.after("order by", |p| p.list(Self::order_by))?.unwrap_or_default(),
                frame: p.frame()?,
                position,
            })
        })
    }

    fn frame(&mut self) -> Result<Option<Frame>> {
        use FrameBound::*;
        let units =
            [("rows", FrameUnits::Rows), ("range", FrameUnits::Range), ("groups", FrameUnits::Groups)];
        let Some(units) = self.eat_one_of(&units) else { return Ok(None) };
        let (start, end) = if self.eat("between") {
            let start = self.frame_bound()?;
            self.expect("and")?;
            (start, self.frame_bound()?)
        } else {
            (self.frame_bound()?, CurrentRow)
        };
        let fault = match (&start, &end) {
            (UnboundedFollowing, _) => Some("frame start cannot be UNBOUNDED FOLLOWING"),
            (_, UnboundedPreceding) => Some("frame end cannot be UNBOUNDED PRECEDING"),
            (CurrentRow, Preceding(_)) => Some("frame starting from current row cannot have preceding rows"),
            (Following(_), Preceding(_) | CurrentRow) => {
                Some("frame starting from following row cannot have preceding rows")
            }
            _ => None,
        };
        if let Some(fault) = fault {
            return Err(self.error(WINDOWING_ERROR, fault));
        }
        let exclusion = self.eat_one_of(&[
            ("exclude current row", FrameExclusion::CurrentRow),
            ("exclude group", FrameExclusion::Group),
            ("exclude ties", FrameExclusion::Ties),
            ("exclude no others", FrameExclusion::NoOthers),
        ]);
        Ok(Some(Frame { units, start, end, exclusion: exclusion.unwrap_or(FrameExclusion::NoOthers) }))
    }

    fn frame_bound(&mut self) -> Result<FrameBound<Expr>> {
        Ok(if self.eat("unbounded preceding") {
            FrameBound::UnboundedPreceding
        } else if self.eat("unbounded following") {
            FrameBound::UnboundedFollowing
        } else if self.eat("current row") {
            FrameBound::CurrentRow
        } else {
            let offset = self.expr()?;
            if self.eat("preceding") {
                FrameBound::Preceding(offset)
            } else {
                self.expect("following")?;
                FrameBound::Following(offset)
            }
        })
    }
}
