//! Expressions built from operators, by precedence climbing.

use quorate_catalog::tree::BooleanTest;
use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Error, Result};
use sqlparser::tokenizer::Token;

use super::Parser;
use super::ast::{Expr, ExprKind, Literal, Name, Position, Query};
use super::calls::special_call;

/// How tightly operators bind, from the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    /// `BETWEEN`, `IN`, `LIKE`, `ILIKE` and `SIMILAR TO`.
    Match,
    Other,
    Sum,
    Product,
    Power,
    TimeZone,
    Collate,
    Sign,
    Cast,
}

/// Whether the operators spelled with keywords are allowed. They are not where the grammar around the
/// expression uses the same words, as in `DEFAULT 1 NOT NULL`.
#[derive(Clone, Copy, PartialEq)]
enum Grammar {
    Full,
    Restricted,
}

/// What stands in parentheses after `IN`, `ANY` or `ALL`.
enum Candidates {
    List(Vec<Expr>),
    Query(Box<Query>),
}

impl Parser<'_> {
    pub fn expr(&mut self) -> Result<Expr> {
        self.expr_above(Precedence::Lowest, Grammar::Full)
    }

    /// An expression that ends before `NOT`, `AND`, `COLLATE` and the like, as a column's default does.
    pub fn restricted_expr(&mut self) -> Result<Expr> {
        self.expr_above(Precedence::Lowest, Grammar::Restricted)
    }

    fn expr_above(&mut self, floor: Precedence, grammar: Grammar) -> Result<Expr> {
        self.nested(|p| {
            let mut left = p.prefix(grammar)?;
            // Comparisons do not chain: `a < b < c` is an error.
            let mut unchainable = None;
            while let Some(precedence) = p.infix_precedence(grammar).filter(|&next| next > floor) {
                if unchainable == Some(precedence) {
                    return Err(p.syntax_error());
                }
                left = p.infix(left, precedence, grammar)?;
                let ends_in_operand = matches!(
                    left.kind,
                    ExprKind::Operator { .. } | ExprKind::Between { .. } | ExprKind::IsDistinct { .. }
                );
                unchainable = (ends_in_operand && precedence <= Precedence::Match).then_some(precedence);
                p.grow()?;
            }
            Ok(left)
        })
    }

    fn prefix(&mut self, grammar: Grammar) -> Result<Expr> {
        let position = self.position();
        if grammar == Grammar::Full && self.eat("not") {
            return Ok(not(self.expr_above(Precedence::Not, grammar)?, position));
        }
        let precedence = match self.symbol_precedence() {
            Some(Precedence::Sum) => Precedence::Sign,
            Some(Precedence::Other) => Precedence::Other,
            _ => return self.primary(),
        };
        let operator = self.operator()?;
        let mut right = self.expr_above(precedence, grammar)?;
        // The sign is part of the number, so that the smallest integers keep their types.
        if precedence == Precedence::Sign
            && operator.name == "-"
            && let ExprKind::Literal(Literal::Number(digits)) = &mut right.kind
        {
            *digits = digits.strip_prefix('-').map_or_else(|| format!("-{digits}"), String::from);
            return Ok(Expr { position, ..right });
        }
        let kind = ExprKind::Operator { operator: Box::new(operator), left: None, right: Box::new(right) };
        Ok(Expr { kind, position })
    }

    fn symbol_precedence(&self) -> Option<Precedence> {
        if !matches!(self.token(0), Token::CustomBinaryOperator(_)) {
            return self.at("operator (").then_some(Precedence::Other);
        }
        Some(match self.written(0) {
            "=>" => return None,
            "=" | "<>" | "!=" | "<" | "<=" | ">" | ">=" => Precedence::Comparison,
            "+" | "-" => Precedence::Sum,
            "*" | "/" | "%" => Precedence::Product,
            "^" => Precedence::Power,
            "**" if self.quel.is_some() => Precedence::Power,
            _ => Precedence::Other,
        })
    }

    fn infix_precedence(&self, grammar: Grammar) -> Option<Precedence> {
        let is_match = |ahead| {
            matches!(self.word(ahead), "between" | "in" | "like" | "ilike")
                || self.at_offset(ahead, "similar to")
        };
        match self.word(0) {
            "" if matches!(self.token(0), Token::DoubleColon) => Some(Precedence::Cast),
            "" | "operator" => self.symbol_precedence(),
            "is" if self.at("is distinct") || self.at("is not distinct") => Some(Precedence::Is),
            _ if grammar == Grammar::Restricted => None,
            "isnull" | "notnull" => Some(Precedence::Is),
            // Here the word is a result column's name.
            _ if self.at_offset(1, ",") || self.ends_items(1) => None,
            "or" => Some(Precedence::Or),
            "and" => Some(Precedence::And),
            "is" => Some(Precedence::Is),
            "at" if self.at("at time zone") => Some(Precedence::TimeZone),
            "collate" => Some(Precedence::Collate),
            "not" => is_match(1).then_some(Precedence::Match),
            _ => is_match(0).then_some(Precedence::Match),
        }
    }

    /// A symbol, or `OPERATOR(schema.symbol)`.
    pub fn operator(&mut self) -> Result<Name> {
        let mut operator = Name::plain("", self.position());
        let qualified = self.eat("operator (");
        if qualified && self.at_identifier() {
            operator.schema = Some(self.identifier()?);
            self.expect(".")?;
        }
        if !matches!(self.token(0), Token::CustomBinaryOperator(_)) {
            return Err(self.syntax_error());
        }
        operator.name = match self.written(0) {
            "!=" => "<>".into(),
            "**" if self.quel.is_some() => "^".into(),
            symbol => symbol.into(),
        };
        self.advance_token();
        if qualified {
            self.expect(")")?;
        }
        Ok(operator)
    }

    fn infix(&mut self, left: Expr, precedence: Precedence, grammar: Grammar) -> Result<Expr> {
        let position = self.position();
        let kind = match precedence {
            Precedence::Or => ExprKind::Or(self.junction(left, "or", precedence)?),
            Precedence::And => ExprKind::And(self.junction(left, "and", precedence)?),
            Precedence::Is => return self.is_test(left, grammar),
            Precedence::Match => return self.match_test(left),
            Precedence::TimeZone => {
                self.expect("at time zone")?;
                let zone = self.expr_above(precedence, grammar)?;
                return Ok(special_call("timezone", vec![zone, left], position));
            }
            Precedence::Collate => {
                self.expect("collate")?;
                ExprKind::Collate(Box::new(left), Box::new(self.name()?))
            }
            Precedence::Cast => {
                self.expect("::")?;
                ExprKind::Cast(Box::new(left), Box::new(self.type_name()?))
            }
            _ => {
                let operator = Box::new(self.operator()?);
                if self.at_quantifier() {
                    self.quantified(left, operator)?
                } else {
                    let right = Box::new(self.expr_above(precedence, grammar)?);
                    ExprKind::Operator { operator, left: Some(Box::new(left)), right }
                }
            }
        };
        Ok(Expr { kind, position })
    }

    fn junction(&mut self, first: Expr, word: &str, precedence: Precedence) -> Result<Vec<Expr>> {
        let mut operands = vec![first];
        while self.eat(word) {
            operands.push(self.expr_above(precedence, Grammar::Full)?);
        }
        Ok(operands)
    }

    fn is_test(&mut self, left: Expr, grammar: Grammar) -> Result<Expr> {
        const TESTS: [(&str, BooleanTest); 3] =
            [("true", BooleanTest::True), ("false", BooleanTest::False), ("unknown", BooleanTest::Unknown)];
        let (position, operand) = (self.position(), Box::new(left));
        if let Some(negated) = self.eat_one_of(&[("isnull", false), ("notnull", true)]) {
            return Ok(Expr { kind: ExprKind::IsNull { operand, negated }, position });
        }
        self.expect("is")?;
        let negated = self.eat("not");
        let kind = if self.eat("null") {
            ExprKind::IsNull { operand, negated }
        } else if let Some(test) = self.eat_one_of(&TESTS) {
            ExprKind::Is { operand, test, negated }
        } else if self.eat("distinct from") {
            let right = Box::new(self.expr_above(Precedence::Is, grammar)?);
            ExprKind::IsDistinct { left: operand, right, negated }
        } else if self.at("document") {
            return Err(self.unsupported("XML"));
        } else {
            let arguments = std::iter::once(*operand).chain(self.normal_form()).collect();
            self.expect("normalized")?;
            let test = special_call("is_normalized", arguments, position);
            return Ok(if negated { not(test, position) } else { test });
        };
        Ok(Expr { kind, position })
    }

    fn match_test(&mut self, left: Expr) -> Result<Expr> {
        let position = self.position();
        let negated = self.eat("not");
        let kind = if self.eat("between") {
            let symmetric = self.eat_one_of(&[("symmetric", true), ("asymmetric", false)]).unwrap_or(false);
            let low = Box::new(self.restricted_expr()?);
            self.expect("and")?;
            let high = Box::new(self.expr_above(Precedence::Match, Grammar::Full)?);
            ExprKind::Between { operand: Box::new(left), low, high, symmetric, negated }
        } else if self.eat("in") {
            match self.candidates()? {
                Candidates::List(list) => ExprKind::InList { operand: Box::new(left), list, negated },
                Candidates::Query(query) => {
                    let operator = Box::new(Name::plain("=", position));
                    let kind =
                        ExprKind::QuantifiedQuery { operator, left: Box::new(left), query, all: false };
                    if negated { ExprKind::Not(Box::new(Expr { kind, position })) } else { kind }
                }
            }
        } else {
            self.pattern_test(left, negated, position)?
        };
        Ok(Expr { kind, position })
    }

    fn pattern_test(&mut self, left: Expr, negated: bool, position: Position) -> Result<ExprKind> {
        let symbol = self.eat_one_of(&[("like", "~~"), ("ilike", "~~*"), ("similar to", "~")]);
        let symbol = symbol.ok_or_else(|| self.syntax_error())?;
        let operator = Box::new(Name::plain([if negated { "!" } else { "" }, symbol].concat(), position));
        let similar = symbol == "~";
        if !similar && self.at_quantifier() {
            return self.quantified(left, operator);
        }
        let mut pattern = self.expr_above(Precedence::Match, Grammar::Full)?;
        let escape = self.after("escape", |p| p.expr_above(Precedence::Match, Grammar::Full))?;
        if similar || escape.is_some() {
            let arguments = std::iter::once(pattern).chain(escape).collect();
            pattern =
                special_call(if similar { "similar_to_escape" } else { "like_escape" }, arguments, position);
        }
        Ok(ExprKind::Operator { operator, left: Some(Box::new(left)), right: Box::new(pattern) })
    }

    fn at_quantifier(&self) -> bool {
        self.quel.is_none() && matches!(self.word(0), "any" | "some" | "all")
    }

    fn quantified(&mut self, left: Expr, operator: Box<Name>) -> Result<ExprKind> {
        let (left, all) = (Box::new(left), self.at("all"));
        self.advance_token();
        Ok(match self.candidates()? {
            Candidates::Query(query) => ExprKind::QuantifiedQuery { operator, left, query, all },
            Candidates::List(list) => match <[Expr; 1]>::try_from(list) {
                Ok([array]) => ExprKind::QuantifiedArray { operator, left, array: Box::new(array), all },
                Err(list) => {
                    return Err(Error::new(SYNTAX_ERROR, "syntax error at or near \",\"")
                        .with_position(list[1].position));
                }
            },
        })
    }

    fn candidates(&mut self) -> Result<Candidates> {
        let mut list = self.parenthesized_exprs()?;
        Ok(match list.pop() {
            Some(Expr { kind: ExprKind::Subquery(query), .. }) if list.is_empty() => Candidates::Query(query),
            last => {
                list.extend(last);
                Candidates::List(list)
            }
        })
    }
}

fn not(operand: Expr, position: Position) -> Expr {
    Expr { kind: ExprKind::Not(Box::new(operand)), position }
}
