//! The items of `FROM`: tables, subqueries, functions and joins.

use quorate_catalog::tree::JoinKind;
use quorate_values::sqlstate::SYNTAX_ERROR;
use quorate_values::{Error, Result};

use super::Parser;
use super::ast::{
    Alias, Expr, ExprKind, FromFunction, FromItem, Join, JoinCondition, Position, Query, Table, TypeName,
};
use super::keywords::Reservation;

/// What a pair of parentheses in `FROM` can hold.
enum Enclosed {
    Query(Box<Query>),
    Item(FromItem),
}

impl Parser<'_> {
    /// One item of a `FROM` list, with its joins.
    pub(super) fn table_expr(&mut self) -> Result<FromItem> {
        self.nested(|p| {
            let first = p.table_operand()?;
            p.joins(first)
        })
    }

    /// `[ONLY] name`, without an alias.
    pub fn table(&mut self) -> Result<Table> {
        let only = self.eat("only");
        let name = if only && self.at("(") { self.parenthesized(Self::name)? } else { self.name()? };
        if !only {
            self.eat("*");
        }
        Ok(Table { name, only, alias: None })
    }

    fn joins(&mut self, mut left: FromItem) -> Result<FromItem> {
        const KINDS: [(&str, JoinKind); 8] = [
            ("join", JoinKind::Inner),
            ("inner join", JoinKind::Inner),
            ("left join", JoinKind::Left),
            ("left outer join", JoinKind::Left),
            ("right join", JoinKind::Right),
            ("right outer join", JoinKind::Right),
            ("full join", JoinKind::Full),
            ("full outer join", JoinKind::Full),
        ];
        loop {
            let (kind, right, condition) = if self.eat("cross join") {
                (JoinKind::Inner, self.nested(Self::table_operand)?, JoinCondition::Cross)
            } else if self.eat("natural") {
                let kind = self.eat_one_of(&KINDS).ok_or_else(|| self.syntax_error())?;
                (kind, self.nested(Self::table_operand)?, JoinCondition::Natural)
            } else if let Some(kind) = self.eat_one_of(&KINDS) {
                // The right side takes any joins that come before this one's condition.
                (kind, self.table_expr()?, self.join_condition()?)
            } else {
                return Ok(left);
            };
            left = FromItem::Join(Box::new(Join { kind, left, right, condition, alias: None }));
            self.grow()?;
        }
    }

    fn join_condition(&mut self) -> Result<JoinCondition> {
        if self.eat("using") {
            let columns = self.parenthesized(|p| p.list(Self::identifier))?;
            return Ok(JoinCondition::Using { columns, alias: self.after("as", Self::identifier)? });
        }
        self.expect("on")?;
        self.expr().map(JoinCondition::On)
    }

    fn table_operand(&mut self) -> Result<FromItem> {
        let lateral = self.eat("lateral");
        let position = self.position();
        if self.at("(") {
            let enclosed = self.enclosed()?;
            return self.aliased(enclosed, lateral, position);
        }
        if lateral || self.at_function() {
            return self.functions();
        }
        let mut table = self.table()?;
        let time = self.system_time()?;
        table.alias = self.alias()?;
        if let Some(time) = time.map_or_else(|| self.system_time(), |time| Ok(Some(time)))? {
            return Ok(FromItem::TableAsOf(table, Box::new(time)));
        }
        if self.eat("tablesample") {
            let (method, arguments) = (self.function_name()?, self.parenthesized(|p| p.list(Self::expr))?);
            let seed = self.after("repeatable", |p| p.parenthesized(Self::expr))?;
            return Ok(FromItem::Sampled(table, Box::new(super::ast::Sample { method, arguments, seed })));
        }
        Ok(FromItem::Table(table))
    }

    /// `AS OF SYSTEM TIME time`, or the standard's `FOR SYSTEM_TIME AS OF time`.
    fn system_time(&mut self) -> Result<Option<Expr>> {
        (self.eat("as of system time") || self.eat("for system_time as of")).then(|| self.expr()).transpose()
    }

    /// Parentheses around a query or a join. Which it is shows only after any inner parentheses close.
    fn enclosed(&mut self) -> Result<Enclosed> {
        self.expect("(")?;
        let position = self.position();
        let enclosed = self.nested(|p| {
            if p.at_query() {
                return Ok(Enclosed::Query(Box::new(p.query()?)));
            }
            let first = match p.at("(").then(|| p.enclosed()).transpose()? {
                Some(Enclosed::Query(first)) if !p.at("as") && !p.at_identifier() => {
                    return Ok(Enclosed::Query(Box::new(p.query_starting_with(*first)?)));
                }
                Some(inner) => p.aliased(inner, false, position)?,
                None => p.table_operand()?,
            };
            p.joins(first).map(Enclosed::Item)
        })?;
        self.expect(")")?;
        Ok(enclosed)
    }

    fn aliased(&mut self, enclosed: Enclosed, lateral: bool, position: Position) -> Result<FromItem> {
        match enclosed {
            Enclosed::Query(query) => match self.alias()? {
                Some(alias) => Ok(FromItem::Subquery { query, lateral, alias }),
                None => Err(Error::new(SYNTAX_ERROR, "subquery in FROM must have an alias")
                    .with_hint("For example, FROM (SELECT ...) [AS] foo.")
                    .with_position(position)),
            },
            Enclosed::Item(FromItem::Join(mut join)) if !lateral && join.alias.is_none() => {
                join.alias = self.alias()?;
                Ok(FromItem::Join(join))
            }
            Enclosed::Item(_) => {
                self.prev_token();
                Err(self.syntax_error())
            }
        }
    }

    fn alias(&mut self) -> Result<Option<Alias>> {
        if self.at("as of system time") || (!self.eat("as") && !self.at_identifier()) {
            return Ok(None);
        }
        Ok(Some(Alias { name: self.identifier()?, columns: self.optional_identifiers()? }))
    }

    fn at_function(&self) -> bool {
        let mut length = 1;
        while self.at_offset(length, ".") {
            length += 2;
        }
        let keyword = matches!(self.reservation(0), Some(Reservation::Reserved | Reservation::FunctionName));
        !self.at("only") && (keyword || self.at_offset(length, "(") || self.at("rows from"))
    }

    fn functions(&mut self) -> Result<FromItem> {
        let listed = self.after("rows from", |p| p.parenthesized(|p| p.list(Self::listed_function)))?;
        let mut calls = match listed {
            Some(calls) => calls,
            None => vec![self.table_function()?],
        };
        let ordinality = self.eat("with ordinality");
        let explicit = self.eat("as");
        let mut alias = None;
        if self.at_identifier() || (explicit && !self.at("(")) {
            alias = Some(Alias { name: self.identifier()?, columns: vec![] });
        }
        let renames = self.at_offset(2, ",") || self.at_offset(2, ")");
        match (&mut alias, &mut calls[..]) {
            (Some(alias), _) if renames || !self.at("(") => alias.columns = self.optional_identifiers()?,
            (None, _) if !explicit => {}
            (_, [only]) if only.definitions.is_empty() && !ordinality => {
                only.definitions = self.definitions()?
            }
            _ => {
                return Err(self.error(
                    SYNTAX_ERROR,
                    "a column definition list must follow its function in ROWS FROM()",
                ));
            }
        }
        Ok(FromItem::Functions { calls, ordinality, alias })
    }

    fn table_function(&mut self) -> Result<FromFunction> {
        let call = match self.keyword_call()? {
            Some(call) => call,
            None => self.call()?,
        };
        if matches!(&call.kind, ExprKind::Call(call) if call.over.is_some() || call.filter.is_some()) {
            return Err(self.error(SYNTAX_ERROR, "a function in FROM takes no OVER or FILTER clause"));
        }
        Ok(FromFunction { call, definitions: vec![] })
    }

    fn listed_function(&mut self) -> Result<FromFunction> {
        let call = self.table_function()?.call;
        Ok(FromFunction { call, definitions: self.after("as", Self::definitions)?.unwrap_or_default() })
    }

    fn definitions(&mut self) -> Result<Vec<(String, TypeName)>> {
        self.parenthesized(|p| p.list(|p| Ok((p.identifier()?, p.type_name()?))))
    }
}
