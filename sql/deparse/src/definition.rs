//! The definitions of indexes and constraints.

use quorate_bind::class_schema;
use quorate_bind::collation::of_key;
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{Expr, ExprKind};
use quorate_catalog::{
    ColumnNumber, Constraint, ConstraintKind, Deferral, DomainCheck, ForeignKey, Index, IndexKey, KeyPart,
    ReferentialAction, Relation, RelationKind,
};
use quorate_context::indexing;
use quorate_values::Result;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::index::Method;

use super::names::collate_clause;
use super::{Deparser, dangling};

impl<'a> Deparser<'a> {
    /// A whole `CREATE INDEX`.
    pub fn index(mut self, table: &'a Relation, index: &'a Index) -> Result<String> {
        self.push(if index.unique { "CREATE UNIQUE INDEX " } else { "CREATE INDEX " });
        self.identifier(&index.name);
        self.push(if table.kind == RelationKind::PartitionedTable { " ON ONLY " } else { " ON " });
        match self.pretty {
            true => self.relation_name(table.id)?,
            false => self.push(&self.names.qualified(table.schema, &table.name, false)),
        }
        self.push(&format!(" USING {} ", index.method.name()));
        self.enclosed(true, |this| {
            this.separated(", ", &index.keys, |this, key| this.index_key(table, index, key))
        })?;
        self.included(table, index);
        self.push(if index.nulls_not_distinct { " NULLS NOT DISTINCT" } else { "" });
        self.options(" WITH ", &index.options);
        self.predicate(index)
    }

    /// One column of an index, counted from 1; empty if there is none.
    pub fn index_column(mut self, table: &'a Relation, index: &'a Index, number: usize) -> Result<String> {
        if let Some(key) = index.keys.get(number - 1) {
            self.key_part(table, &key.part)?;
        } else if let Some(included) = index.include.get(number - 1 - index.keys.len()) {
            self.identifier(&table.column(*included).name);
        }
        Ok(self.out)
    }

    /// The expressions among the parts of a key.
    pub fn key_expressions(mut self, parts: impl Iterator<Item = &'a KeyPart>) -> Result<String> {
        let expressions = parts.filter_map(|part| match part {
            KeyPart::Expression { expression, .. } => Some(expression),
            KeyPart::Column(_) => None,
        });
        self.separated(", ", expressions, Self::bare)?;
        Ok(self.out)
    }

    pub(super) fn conflict_target(mut self, table: &'a Relation, index: &'a Index) -> Result<String> {
        self.enclosed(true, |this| {
            this.separated(", ", &index.keys, |this, key| this.key_part(table, &key.part))
        })?;
        self.predicate(index)
    }

    fn predicate(mut self, index: &'a Index) -> Result<String> {
        if let Some(predicate) = &index.predicate {
            self.push(" WHERE ");
            self.bare(predicate)?;
        }
        Ok(self.out)
    }

    fn key_part(&mut self, table: &Relation, part: &'a KeyPart) -> Result<()> {
        match part {
            KeyPart::Column(number) => self.identifier(&table.column(*number).name),
            KeyPart::Expression { expression, .. } => {
                self.enclosed(!looks_like_call(expression), |this| this.bare(expression))?;
            }
        }
        Ok(())
    }

    fn index_key(&mut self, table: &Relation, index: &Index, key: &'a IndexKey) -> Result<()> {
        self.declared_key(
            table,
            indexing::method(index),
            (&key.part, key.collation, key.operator_class.as_deref()),
        )?;
        self.options(" ", &key.class_options);
        self.direction(key.descending, key.nulls_first);
        Ok(())
    }

    /// A key with its operator class, and its collation unless it would have that one anyway.
    pub(super) fn declared_key(
        &mut self,
        table: &Relation,
        method: &Method,
        (part, collation, class): (&'a KeyPart, Option<CollationId>, Option<&str>),
    ) -> Result<()> {
        self.key_part(table, part)?;
        if let Some(collation) = collation.filter(|id| Some(*id) != of_key(self.names.catalog, table, part)) {
            self.push(&collate_clause(self.names, collation)?);
        }
        if let Some(class) = class {
            let schema =
                indexing::declared().class(method, class).and_then(|it| class_schema(self.names, it));
            let is_visible = schema.is_none_or(|schema| self.names.search_path.schemas.contains(&schema));
            self.push(&format!(" {}", self.names.qualified(schema.unwrap_or_default(), class, is_visible)));
        }
        Ok(())
    }

    fn options(&mut self, lead: &str, options: &[(String, String)]) {
        if !options.is_empty() {
            let options: Vec<_> = options.iter().map(|(name, value)| option(name, value)).collect();
            self.push(&format!("{lead}({})", options.join(", ")));
        }
    }

    fn exclusion(&mut self, table: &Relation, index: &'a Index) -> Result<()> {
        self.push(&format!("EXCLUDE USING {} ", index.method.name()));
        self.enclosed(true, |this| {
            this.separated(", ", index.keys.iter().zip(&index.exclusion), |this, (key, symbol)| {
                this.index_key(table, index, key)?;
                let of_type = key.part.ty(table).base(this.names.catalog).extension();
                this.push(&format!(" WITH {}", this.operator_name(symbol, of_type)));
                Ok(())
            })
        })?;
        self.included(table, index);
        self.options(" WITH ", &index.options);
        let Some(predicate) = &index.predicate else { return Ok(()) };
        self.push(" WHERE ");
        self.enclosed(true, |this| this.bare(predicate))
    }

    fn included(&mut self, table: &Relation, index: &Index) {
        if !index.include.is_empty() {
            self.push(" INCLUDE ");
            self.columns(table, &index.include);
        }
    }

    fn columns(&mut self, table: &Relation, numbers: &[ColumnNumber]) {
        self.identifiers(numbers.iter().map(|number| &table.column(*number).name));
    }

    pub fn constraint(mut self, table: &'a Relation, constraint: &'a Constraint) -> Result<String> {
        match &constraint.kind {
            ConstraintKind::Check(condition) => {
                self.check(condition)?;
                self.push(if constraint.no_inherit { " NO INHERIT" } else { "" });
            }
            ConstraintKind::PrimaryKey { index } | ConstraintKind::Unique { index } => {
                let index = table.index(*index).ok_or_else(|| dangling("index"))?;
                self.push(if index.primary { "PRIMARY KEY " } else { "UNIQUE " });
                self.push(if index.nulls_not_distinct { "NULLS NOT DISTINCT " } else { "" });
                self.columns(table, &index.key_columns().unwrap_or_default());
                self.included(table, index);
            }
            ConstraintKind::Exclusion { index } => {
                self.exclusion(table, table.index(*index).ok_or_else(|| dangling("index"))?)?;
            }
            ConstraintKind::ForeignKey(key) => self.foreign_key(table, key)?,
            ConstraintKind::Trigger => self.push("TRIGGER"),
        }
        self.push(match constraint.deferral {
            Deferral::NotDeferrable => "",
            Deferral::InitiallyImmediate => " DEFERRABLE",
            Deferral::InitiallyDeferred => " DEFERRABLE INITIALLY DEFERRED",
        });
        Ok(self.out + validity(constraint.validated))
    }

    pub fn domain_check(mut self, check: &'a DomainCheck) -> Result<String> {
        self.check(&check.condition)?;
        Ok(self.out + validity(check.validated))
    }

    fn check(&mut self, condition: &'a Expr) -> Result<()> {
        self.push("CHECK ");
        self.enclosed(true, |this| this.bare(condition))
    }

    fn foreign_key(&mut self, table: &Relation, key: &ForeignKey) -> Result<()> {
        self.push("FOREIGN KEY ");
        self.columns(table, &key.columns);
        self.push(" REFERENCES ");
        self.relation_name(key.referenced_table)?;
        self.columns(self.relation(key.referenced_table)?, &key.referenced_columns);
        self.push(if key.match_full { " MATCH FULL" } else { "" });
        for (event, action) in [("UPDATE", key.on_update), ("DELETE", key.on_delete)] {
            if action != ReferentialAction::NoAction {
                self.push(&format!(" ON {event} {}", action_words(action)));
            }
        }
        if !key.on_delete_columns.is_empty() {
            self.push(" ");
            self.columns(table, &key.on_delete_columns);
        }
        Ok(())
    }
}

pub fn action_words(action: ReferentialAction) -> &'static str {
    match action {
        ReferentialAction::NoAction => "NO ACTION",
        ReferentialAction::Restrict => "RESTRICT",
        ReferentialAction::Cascade => "CASCADE",
        ReferentialAction::SetNull => "SET NULL",
        ReferentialAction::SetDefault => "SET DEFAULT",
    }
}

fn validity(validated: bool) -> &'static str {
    if validated { "" } else { " NOT VALID" }
}

fn option(name: &str, value: &str) -> String {
    match quote_identifier(value) == value {
        true => format!("{}={value}", quote_identifier(name)),
        false => format!("{}='{}'", quote_identifier(name), value.replace('\'', "''")),
    }
}

/// Whether the grammar takes the expression where it asks for a function call.
pub(super) fn looks_like_call(expr: &Expr) -> bool {
    match &expr.kind {
        ExprKind::Call(call) => call.style.is_named(),
        kind => matches!(kind, ExprKind::Coalesce(_) | ExprKind::NullIf(..) | ExprKind::Extreme { .. }),
    }
}
