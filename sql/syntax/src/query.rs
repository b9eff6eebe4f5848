//! `SELECT`, `VALUES`, `TABLE`, set operations and `WITH`.

use quorate_catalog::tree::{LockStrength, LockWait, SetOperator};
use quorate_values::Result;
use quorate_values::sqlstate::{SYNTAX_ERROR, WRONG_OBJECT_TYPE};
use sqlparser::tokenizer::Token;

use super::Parser;
use super::ast::{
    Body, Cte, Cycle, Expr, ExprKind, FromItem, GroupItem, Literal, LockClause, OrderBy, Query, Search,
    Select, SelectInto, SelectItem, With,
};
use super::keywords::needs_as;

impl Parser<'_> {
    /// Whether a query starts here, other than with a parenthesis.
    pub fn at_query(&self) -> bool {
        matches!(self.word(0), "select" | "with" | "table") || self.at("values (")
    }

    pub fn query(&mut self) -> Result<Query> {
        if self.quel.is_some() {
            return Err(self.syntax_error());
        }
        self.nested(|p| {
            let with = p.after("with", Self::with)?;
            p.query_after(with)
        })
    }

    /// The rest of a query whose `WITH` clause has been read.
    pub(super) fn query_after(&mut self, with: Option<With>) -> Result<Query> {
        let first = self.simple_query()?;
        let mut query = self.query_starting_with(first)?;
        if with.is_some() && std::mem::replace(&mut query.with, with).is_some() {
            return Err(self.error(SYNTAX_ERROR, "multiple WITH clauses not allowed"));
        }
        Ok(query)
    }

    /// The rest of a query whose first operand has been read.
    pub(super) fn query_starting_with(&mut self, first: Query) -> Result<Query> {
        let mut query = self.intersections(first)?;
        while let Some(operator) =
            self.eat_one_of(&[("union", SetOperator::Union), ("except", SetOperator::Except)])
        {
            query = self.set_operation(operator, query, |p| {
                let first = p.simple_query()?;
                p.intersections(first)
            })?;
        }
        if self.at("order by") && !query.order_by.is_empty() {
            return Err(self.error(SYNTAX_ERROR, "multiple ORDER BY clauses not allowed"));
        }
        query.order_by.extend(self.after("order by", |p| p.list(Self::order_by))?.into_iter().flatten());
        while self.limit_clause(&mut query)? || self.lock_clause(&mut query)? {}
        if query.with_ties && query.order_by.is_empty() {
            return Err(self.error(SYNTAX_ERROR, "WITH TIES cannot be specified without ORDER BY clause"));
        }
        if query.with_ties && query.locks.iter().any(|lock| lock.wait == LockWait::SkipLocked) {
            return Err(self.error(SYNTAX_ERROR, "SKIP LOCKED and WITH TIES options cannot be used together"));
        }
        Ok(query)
    }

    fn intersections(&mut self, mut query: Query) -> Result<Query> {
        while self.eat("intersect") {
            query = self.set_operation(SetOperator::Intersect, query, Self::simple_query)?;
        }
        Ok(query)
    }

    fn set_operation(
        &mut self,
        operator: SetOperator,
        left: Query,
        right: fn(&mut Self) -> Result<Query>,
    ) -> Result<Query> {
        let all = !self.eat("distinct") && self.eat("all");
        let right = Box::new(self.nested(right)?);
        self.grow()?;
        Ok(Query::new(Body::SetOperation { operator, all, left: Box::new(left), right }))
    }

    fn simple_query(&mut self) -> Result<Query> {
        let body = if self.eat("select") {
            Body::Select(Box::new(self.select()?))
        } else if self.eat("values") {
            Body::Values(self.list(|p| p.parenthesized(|p| p.list(Self::expr)))?)
        } else if self.eat("table") {
            let star = Expr { kind: ExprKind::Star(vec![]), position: self.position() };
            let (items, from) =
                (vec![SelectItem { expr: star, alias: None }], vec![FromItem::Table(self.table()?)]);
            Body::Select(Box::new(Select { items, from, ..Select::default() }))
        } else {
            return self.parenthesized(Self::query);
        };
        Ok(Query::new(body))
    }

    fn select(&mut self) -> Result<Select> {
        let mut select = Select::default();
        if !self.eat("all") && self.eat("distinct") {
            select.distinct =
                Some(self.after("on", |p| p.parenthesized(|p| p.list(Self::expr)))?.unwrap_or_default());
        }
        if select.distinct.is_some() || !self.ends_items(0) {
            select.items = self.list(Self::select_item)?;
        }
        select.into = self.after("into", Self::select_into)?;
        select.from = self.after("from", |p| p.list(Self::table_expr))?.unwrap_or_default();
        select.filter = self.after("where", Self::expr)?;
        if self.eat("group by") {
            select.distinct_groups = !self.eat("all") && self.eat("distinct");
            select.group_by = self.list(Self::group_item)?;
        }
        select.having = self.after("having", Self::expr)?;
        if self.eat("window") {
            select.windows = self.list(|p| {
                let name = p.located_identifier()?;
                p.expect("as")?;
                Ok((name, p.window()?))
            })?;
        }
        Ok(select)
    }

    /// Whether the token `ahead` could follow the last item of a select list.
    #[rustfmt::skip]
    pub(super) fn ends_items(&self, ahead: usize) -> bool {
        matches!(self.token(ahead), Token::RParen | Token::SemiColon | Token::EOF) || matches!(
            self.word(ahead),
            "into" | "from" | "where" | "group" | "having" | "window" | "union" | "intersect" | "except" | "order"
            | "limit" | "offset" | "fetch" | "for" | "on" | "returning" | "with"
        )
    }

    pub(super) fn select_item(&mut self) -> Result<SelectItem> {
        let position = self.position();
        if self.eat("*") {
            return Ok(SelectItem { expr: Expr { kind: ExprKind::Star(vec![]), position }, alias: None });
        }
        let expr = self.expr()?;
        let named = self.eat("as") || (matches!(self.token(0), Token::Word(_)) && !needs_as(self.word(0)));
        Ok(SelectItem { expr, alias: if named { Some(self.label()?) } else { None } })
    }

    fn select_into(&mut self) -> Result<SelectInto> {
        let modified = matches!(self.token(1), Token::Word(_)) && !self.at_offset(1, "from");
        let temporary = modified
            && ["temp", "temporary", "local temp", "local temporary", "global temp", "global temporary"]
                .iter()
                .any(|spelling| self.eat(spelling));
        let unlogged = modified && !temporary && self.eat("unlogged");
        self.eat("table");
        Ok(SelectInto { name: self.name()?, temporary, unlogged })
    }

    fn group_item(&mut self) -> Result<GroupItem> {
        let units = |p: &mut Self| p.parenthesized(|p| p.list(Self::group_unit));
        Ok(if self.eat("( )") {
            GroupItem::Unit(vec![])
        } else if self.at("rollup (") && self.eat("rollup") {
            GroupItem::Rollup(units(self)?)
        } else if self.at("cube (") && self.eat("cube") {
            GroupItem::Cube(units(self)?)
        } else if self.eat("grouping sets") {
            GroupItem::Sets(self.parenthesized(|p| p.list(|p| p.nested(Self::group_item)))?)
        } else {
            GroupItem::Unit(self.group_unit()?)
        })
    }

    /// `(a, b)` is two keys, while `ROW(a, b)` is one.
    fn group_unit(&mut self) -> Result<Vec<Expr>> {
        Ok(match (self.at("("), self.expr()?) {
            (true, Expr { kind: ExprKind::Row(keys), .. }) => keys,
            (_, key) => vec![key],
        })
    }

    pub(super) fn order_by(&mut self) -> Result<OrderBy> {
        let expr = self.expr()?;
        let operator = self.after("using", Self::operator)?.map(|operator| operator.name.to_string());
        let descending = match operator.as_deref() {
            None => self.direction().unwrap_or(false),
            Some("<" | "~<~" | "#<#") => false,
            Some(">" | "~>~" | "#>#") => true,
            Some("*<" | "*>") => return Err(self.unsupported("ordering by the stored images of rows")),
            Some(name) => {
                let message = format!("operator {name} is not a valid ordering operator");
                return Err(self.error(WRONG_OBJECT_TYPE, message));
            }
        };
        Ok(OrderBy { expr, descending, nulls_first: self.nulls_order(), operator })
    }

    /// True for `DESC`, false for `ASC`.
    pub(super) fn direction(&mut self) -> Option<bool> {
        self.eat_one_of(&[("desc", true), ("asc", false)])
    }

    /// True for `NULLS FIRST`, false for `NULLS LAST`.
    pub(super) fn nulls_order(&mut self) -> Option<bool> {
        self.eat_one_of(&[("nulls first", true), ("nulls last", false)])
    }

    fn limit_clause(&mut self, query: &mut Query) -> Result<bool> {
        let position = self.position();
        let literal = |literal| Expr { kind: ExprKind::Literal(literal), position };
        let rows = |p: &mut Self| p.eat("row") || p.eat("rows");
        let (clause, slot, count) = if self.eat("offset") {
            let count = self.expr()?;
            rows(self);
            ("OFFSET", &mut query.offset, count)
        } else if self.eat("limit") {
            let count = if self.eat("all") { literal(Literal::Null) } else { self.expr()? };
            if self.at(",") {
                let error = self.error(SYNTAX_ERROR, "LIMIT #,# syntax is not supported");
                return Err(error.with_hint("Use separate LIMIT and OFFSET clauses."));
            }
            ("LIMIT", &mut query.limit, count)
        } else if self.eat("fetch first") || self.eat("fetch next") {
            let counted = !self.at("row") && !self.at("rows");
            let count = if counted { self.restricted_expr()? } else { literal(Literal::Number("1".into())) };
            let ties =
                if rows(self) { self.eat_one_of(&[("only", false), ("with ties", true)]) } else { None };
            query.with_ties = ties.ok_or_else(|| self.syntax_error())?;
            ("LIMIT", &mut query.limit, count)
        } else {
            return Ok(false);
        };
        match slot.replace(count) {
            None => Ok(true),
            Some(_) => Err(self.error(SYNTAX_ERROR, format!("multiple {clause} clauses not allowed"))),
        }
    }

    fn lock_clause(&mut self, query: &mut Query) -> Result<bool> {
        let Some(strength) = self.eat_one_of(&[
            ("for update", LockStrength::Update),
            ("for no key update", LockStrength::NoKeyUpdate),
            ("for share", LockStrength::Share),
            ("for key share", LockStrength::KeyShare),
        ]) else {
            return Ok(self.eat("for read only"));
        };
        let tables = self.after("of", |p| p.list(Self::name))?.unwrap_or_default();
        let wait = self.eat_one_of(&[("nowait", LockWait::NoWait), ("skip locked", LockWait::SkipLocked)]);
        query.locks.push(LockClause { strength, wait: wait.unwrap_or(LockWait::Block), tables });
        Ok(true)
    }

    /// What follows the word `WITH`.
    pub(super) fn with(&mut self) -> Result<With> {
        let recursive = !self.at("recursive as") && self.eat("recursive");
        Ok(With { recursive, ctes: self.list(Self::cte)? })
    }

    fn cte(&mut self) -> Result<Cte> {
        let (name, columns) = (self.located_identifier()?, self.optional_identifiers()?);
        self.expect("as")?;
        let materialized = self.eat_one_of(&[("materialized", true), ("not materialized", false)]);
        let body = self.parenthesized(Self::dml)?;
        let (search, cycle) = (self.after("search", Self::search)?, self.after("cycle", Self::cycle)?);
        Ok(Cte { name, columns, materialized, body, search, cycle })
    }

    fn search(&mut self) -> Result<Search> {
        let depth_first =
            self.eat_one_of(&[("depth", true), ("breadth", false)]).ok_or_else(|| self.syntax_error())?;
        self.expect("first by")?;
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        Ok(Search { depth_first, columns, sequence: self.identifier()? })
    }

    fn cycle(&mut self) -> Result<Box<Cycle>> {
        let columns = self.list(Self::identifier)?;
        self.expect("set")?;
        let (mark, position) = (self.identifier()?, self.position());
        let [found, not_found] = match self.after("to", Self::primary)? {
            Some(found) => {
                self.expect("default")?;
                [found, self.primary()?]
            }
            None => {
                [true, false].map(|value| Expr { kind: ExprKind::Literal(Literal::Boolean(value)), position })
            }
        };
        self.expect("using")?;
        Ok(Box::new(Cycle { columns, mark, found, not_found, path: self.identifier()? }))
    }
}
