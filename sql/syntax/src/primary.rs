//! The operands of expressions: literals, columns, rows, arrays, subqueries and `CASE`.

use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Error, Result};
use sqlparser::tokenizer::Token;

use super::Parser;
use super::ast::{Expr, ExprKind, Literal, PathStep, Position, Subscript, TypeName};
use super::calls::special_call;
use super::keywords::Reservation;

impl Parser<'_> {
    pub(super) fn primary(&mut self) -> Result<Expr> {
        if self.quel.is_some()
            && let Some(expr) = self.quel_primary()?
        {
            return Ok(expr);
        }
        let position = self.position();
        let kind = match self.token(0) {
            Token::Number(..) => ExprKind::Literal(Literal::Number(self.number()?)),
            Token::SingleQuotedString(_) => ExprKind::Literal(Literal::String(self.string()?)),
            Token::HexStringLiteral(digits) => {
                let bits = Literal::Bits(digits.clone());
                self.advance_token();
                ExprKind::Literal(bits)
            }
            Token::Placeholder(name) => {
                let number = name[1..].parse().map_err(|_| self.syntax_error())?;
                self.advance_token();
                return self.indirection(Expr { kind: ExprKind::Parameter(number), position });
            }
            Token::LParen => {
                let list = self.parenthesized_exprs()?;
                return match <[Expr; 1]>::try_from(list) {
                    Ok([inner]) => self.indirection(inner),
                    Err(fields) => self.row(fields, position),
                };
            }
            Token::Word(_) => return self.word_expr(),
            _ => return Err(self.syntax_error()),
        };
        Ok(Expr { kind, position })
    }

    /// A parenthesized list of expressions, or a parenthesized query as a list of one.
    pub(super) fn parenthesized_exprs(&mut self) -> Result<Vec<Expr>> {
        let position = self.position();
        self.parenthesized(|p| {
            let query = if p.at_query() {
                p.query()?
            } else {
                let mut list = p.list(Self::expr)?;
                // Only now does `((SELECT 1) UNION ...)` turn out to be a query.
                match list.pop() {
                    Some(Expr { kind: ExprKind::Subquery(first), .. }) if list.is_empty() && !p.at(")") => {
                        p.query_starting_with(*first)?
                    }
                    last => {
                        list.extend(last);
                        return Ok(list);
                    }
                }
            };
            Ok(vec![Expr { kind: ExprKind::Subquery(Box::new(query)), position }])
        })
    }

    fn row(&mut self, mut fields: Vec<Expr>, position: Position) -> Result<Expr> {
        if !self.at("overlaps") {
            return Ok(Expr { kind: ExprKind::Row(fields), position });
        }
        let position = self.position();
        self.advance_token();
        self.eat("row");
        let others = self.parenthesized(|p| p.list(Self::expr))?;
        if fields.len() != 2 || others.len() != 2 {
            let side = if fields.len() != 2 { "left" } else { "right" };
            let message = format!("wrong number of parameters on {side} side of OVERLAPS expression");
            return Err(Error::new(SYNTAX_ERROR, message).with_position(position));
        }
        fields.extend(others);
        Ok(special_call("overlaps", fields, position))
    }

    fn word_expr(&mut self) -> Result<Expr> {
        const LITERALS: [(&str, Option<bool>); 3] =
            [("null", None), ("true", Some(true)), ("false", Some(false))];
        let position = self.position();
        if self.reservation(0) == Some(Reservation::None) && !self.at("double precision") {
            return self.column_or_call();
        }
        let kind = if let Some(value) = self.eat_one_of(&LITERALS) {
            ExprKind::Literal(value.map_or(Literal::Null, Literal::Boolean))
        } else if self.eat("default") {
            ExprKind::Default
        } else if self.eat("case") {
            self.case()?
        } else if self.eat("array") {
            if self.at("[") {
                return self.array();
            }
            ExprKind::ArrayQuery(Box::new(self.parenthesized(Self::query)?))
        } else if self.at("exists (") {
            self.advance_token();
            ExprKind::Exists(Box::new(self.parenthesized(Self::query)?))
        } else if self.eat("row (") {
            let fields = if self.at(")") { vec![] } else { self.list(Self::expr)? };
            self.expect(")")?;
            return self.row(fields, position);
        } else if let Some(expr) = self.keyword_call()? {
            return Ok(expr);
        } else if let Some(literal) = self.keyword_typed_literal()? {
            return Ok(literal);
        } else {
            return self.column_or_call();
        };
        Ok(Expr { kind, position })
    }

    /// A literal such as `timestamp(3) with time zone '...'` or `interval '1' day`.
    fn keyword_typed_literal(&mut self) -> Result<Option<Expr>> {
        let start = self.index();
        match self.keyword_type(false)? {
            Some(mut ty) if self.at_string() => {
                let text = self.primary()?;
                if ty.name.name == "interval" && ty.modifiers.is_empty() {
                    ty = self.qualified_interval(ty.name.position)?;
                }
                Ok(Some(cast(text, ty)))
            }
            _ => {
                self.rewind(start);
                Ok(None)
            }
        }
    }

    fn column_or_call(&mut self) -> Result<Expr> {
        let position = self.position();
        let mut length = 1;
        while matches!((self.token(length), self.token(length + 1)), (Token::Period, Token::Word(_))) {
            length += 2;
        }
        match self.token(length) {
            Token::LParen => return self.call(),
            Token::SingleQuotedString(_) => {
                let ty = TypeName::new(self.function_name()?, vec![]);
                return Ok(cast(self.primary()?, ty));
            }
            _ => {}
        }
        let mut names = vec![self.identifier()?];
        while self.eat(".") {
            if self.eat("*") {
                return Ok(Expr { kind: ExprKind::Star(names), position });
            }
            names.push(self.label()?);
        }
        self.indirection(Expr { kind: ExprKind::Column(names), position })
    }

    /// Applies the field selections and subscripts that follow.
    fn indirection(&mut self, mut expr: Expr) -> Result<Expr> {
        let position = expr.position;
        for step in self.path()? {
            let kind = match step {
                PathStep::Field(name) => ExprKind::Field(Box::new(expr), name),
                PathStep::Subscripts(subscripts) => ExprKind::Subscript(Box::new(expr), subscripts),
            };
            expr = Expr { kind, position };
        }
        if self.eat(". *") {
            expr = Expr { kind: ExprKind::AllFields(Box::new(expr)), position };
        }
        Ok(expr)
    }

    pub(super) fn path(&mut self) -> Result<Vec<PathStep>> {
        let mut path = vec![];
        loop {
            match self.token(0) {
                Token::Period if !self.at(". *") => {
                    self.advance_token();
                    path.push(PathStep::Field(self.label()?));
                }
                Token::LBracket => {
                    let mut subscripts = vec![];
                    while let Some(subscript) = self.after("[", Self::subscript)? {
                        subscripts.push(subscript);
                    }
                    path.push(PathStep::Subscripts(subscripts));
                }
                _ => return Ok(path),
            }
            self.grow()?;
        }
    }

    fn subscript(&mut self) -> Result<Subscript> {
        let lower = if self.at(":") { None } else { Some(self.expr()?) };
        let subscript = match (lower, self.eat(":")) {
            (Some(index), false) => Subscript::Index(index),
            (lower, _) => Subscript::Slice(lower, if self.at("]") { None } else { Some(self.expr()?) }),
        };
        self.expect("]")?;
        Ok(subscript)
    }

    fn array(&mut self) -> Result<Expr> {
        let position = self.position();
        self.expect("[")?;
        let elements = match self.token(0) {
            Token::RBracket => vec![],
            Token::LBracket => self.list(|p| p.nested(Self::array))?,
            _ => self.list(Self::expr)?,
        };
        self.expect("]")?;
        Ok(Expr { kind: ExprKind::Array(elements), position })
    }

    fn case(&mut self) -> Result<ExprKind> {
        let operand = if self.at("when") { None } else { Some(Box::new(self.expr()?)) };
        let mut arms = vec![];
        while arms.is_empty() || self.at("when") {
            self.expect("when")?;
            let condition = self.expr()?;
            self.expect("then")?;
            arms.push((condition, self.expr()?));
        }
        let otherwise = self.after("else", Self::expr)?.map(Box::new);
        self.expect("end")?;
        Ok(ExprKind::Case { operand, arms, otherwise })
    }
}

pub(super) fn cast(operand: Expr, ty: TypeName) -> Expr {
    Expr { position: ty.name.position, kind: ExprKind::Cast(Box::new(operand), Box::new(ty)) }
}
