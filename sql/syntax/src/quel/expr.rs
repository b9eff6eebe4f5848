//! What QUEL's expressions have that SQL's lack, and the range variables that they mention.
//!
//! An aggregate has range variables of its own, so it becomes a query in the statement's `WITH`, with a row
//! for each value of its `by` list. Where the aggregate stood, a subquery looks up the row.

use quorate_values::Result;
use sqlparser::tokenizer::Token;

use super::Ranges;
use crate::Parser;
use crate::ast::{
    Alias, Body, Call, Cte, Dml, Expr, ExprKind, FromItem, GroupItem, Identifier, Literal, Name, Position,
    Query, Select, SelectItem, Table, With,
};

/// QUEL's aggregates: the SQL function for each, and whether it takes only distinct values.
const AGGREGATES: [(&str, &str, bool); 9] = [
    ("count", "count", false),
    ("countu", "count", true),
    ("sum", "sum", false),
    ("sumu", "sum", true),
    ("avg", "avg", false),
    ("avgu", "avg", true),
    ("min", "min", false),
    ("max", "max", false),
    ("any", "count", false),
];

/// What the expressions of one statement have mentioned so far.
pub struct Scope {
    ranges: Ranges,
    /// The columns mentioned outside aggregates, or in the innermost one being parsed.
    columns: Vec<Mention>,
    aggregates: Vec<Cte>,
}

#[derive(Clone)]
struct Mention {
    variable: Identifier,
    column: String,
    in_by_list: bool,
}

impl Scope {
    pub(super) fn new(ranges: &Ranges) -> Self {
        Self { ranges: ranges.clone(), columns: vec![], aggregates: vec![] }
    }

    pub(super) fn mention(&mut self, variable: Identifier, column: String) {
        self.columns.push(Mention { variable, column, in_by_list: false });
    }

    /// The relation that a variable ranges over. An undeclared one ranges over the relation of its name.
    pub(super) fn table(&self, variable: &Identifier) -> Table {
        let relation =
            self.ranges.0.get(&variable.name).cloned().unwrap_or_else(|| Name::plain(&variable.name, 0));
        let alias = Some(Alias { name: variable.name.clone(), columns: vec![] });
        Table { name: Name { position: variable.position, ..relation }, only: false, alias }
    }

    /// A `FROM` list of the variables that were mentioned, except one that is being written to.
    pub(super) fn tables(&self, written: Option<&str>) -> Vec<FromItem> {
        let mut seen: std::collections::BTreeSet<_> = written.into_iter().collect();
        let variables = self.columns.iter().map(|mention| &mention.variable);
        variables
            .filter(|variable| seen.insert(&variable.name))
            .map(|variable| FromItem::Table(self.table(variable)))
            .collect()
    }

    /// Whether each result row stands for a group: there are `by` lists, and no other column is mentioned.
    pub(super) fn is_by_group(&self) -> bool {
        let columns = |in_by_list| -> std::collections::BTreeSet<_> {
            let mentions = self.columns.iter().filter(|mention| mention.in_by_list == in_by_list);
            mentions.map(|mention| (&mention.variable.name, &mention.column)).collect()
        };
        !columns(true).is_empty() && columns(false) == columns(true)
    }

    pub(super) fn into_with(self) -> Option<With> {
        (!self.aggregates.is_empty()).then_some(With { recursive: false, ctes: self.aggregates })
    }
}

impl Parser<'_> {
    pub(super) fn scope(&mut self) -> &mut Scope {
        self.quel.get_or_insert_with(|| Box::new(Scope::new(&Ranges::default())))
    }

    pub(super) fn at_aggregate(&self) -> bool {
        self.at_offset(1, "(") && AGGREGATES.iter().any(|(name, ..)| self.at(name))
    }

    /// An operand, if QUEL reads the next one differently from SQL.
    pub(crate) fn quel_primary(&mut self) -> Result<Option<Expr>> {
        let (position, written) = (self.position(), self.written(0));
        if let Some(quoted) = written.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            self.advance_token();
            let kind = ExprKind::Literal(Literal::String(quoted.replace("\"\"", "\"")));
            return Ok(Some(Expr { kind, position }));
        }
        if let Some(&aggregate) = AGGREGATES.iter().find(|(name, ..)| self.at(name) && self.at_offset(1, "("))
        {
            self.advance_token();
            return self.parenthesized(|p| p.aggregate(aggregate, position)).map(Some);
        }
        if self.at_offset(1, ".")
            && !self.at_offset(3, "(")
            && let Token::Word(column) = self.token(2)
        {
            let (variable, column) =
                (Identifier { name: self.word(0).into(), position }, column.value.clone());
            self.scope().mention(variable, column);
        }
        Ok(None)
    }

    /// `value [by keys] [where condition]`
    fn aggregate(
        &mut self,
        (name, function, distinct): (&str, &str, bool),
        position: Position,
    ) -> Result<Expr> {
        let mut outer = std::mem::take(&mut self.scope().columns);
        let arguments = vec![self.expr()?];
        let before_keys = self.scope().columns.len();
        let keys = self.after("by", |p| p.list(Self::expr))?.unwrap_or_default();
        // The variables of the `by` list belong to the enclosing query too.
        outer.extend(
            self.scope().columns[before_keys..].iter().map(|key| Mention { in_by_list: true, ..key.clone() }),
        );
        let filter = self.after("where", Self::expr)?;
        let scope = self.scope();
        let from = scope.tables(None);
        scope.columns = outer;

        let at = |kind| Expr { kind, position };
        let number = |value: usize| at(ExprKind::Literal(Literal::Number(value.to_string())));
        let item = |expr| SelectItem { expr, alias: None };
        let query = |select| Box::new(Query::new(Body::Select(Box::new(select))));
        let call = Call { name: Name::builtin(function, position), arguments, distinct, ..Call::default() };
        let items = keys.iter().cloned().chain([at(ExprKind::Call(Box::new(call)))]).map(item).collect();
        let group_by = (1..=keys.len()).map(|key| GroupItem::Unit(vec![number(key)])).collect();
        let groups = format!("aggregate {}", scope.aggregates.len() + 1);
        let columns: Vec<_> = (1..=keys.len()).map(|key| format!("by {key}")).chain([name.into()]).collect();
        let column = |name: &str| at(ExprKind::Column(vec![groups.clone(), name.into()]));
        let matches = keys.into_iter().zip(&columns).map(|(key, name)| {
            at(ExprKind::IsDistinct { left: Box::new(column(name)), right: Box::new(key), negated: true })
        });
        let lookup = Select {
            items: vec![item(column(name))],
            from: vec![FromItem::Table(Table {
                name: Name::plain(&groups, position),
                only: false,
                alias: None,
            })],
            filter: Some(at(ExprKind::And(matches.collect()))),
            ..Select::default()
        };
        let body = Dml::Query(query(Select { items, from, filter, group_by, ..Select::default() }));
        let name_of_groups = Identifier { name: groups, position };
        scope.aggregates.push(Cte {
            name: name_of_groups,
            columns,
            materialized: Some(true),
            body,
            search: None,
            cycle: None,
        });

        let value = at(ExprKind::Subquery(query(lookup)));
        Ok(match (name, function) {
            ("any", _) => {
                let count = at(ExprKind::Coalesce(vec![value, number(0)]));
                at(ExprKind::Extreme { greatest: false, operands: vec![count, number(1)] })
            }
            (_, "count") => at(ExprKind::Coalesce(vec![value, number(0)])),
            _ => value,
        })
    }
}
