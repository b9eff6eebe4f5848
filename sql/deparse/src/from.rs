//! `FROM`, and the choice of aliases that keep every column reference unambiguous.

use quorate_catalog::tree::{
    Callee, Cte, Expr, ExprKind, FromItem, FunctionSource, Join, JoinKind, LockStrength, LockWait, Sample,
    SampleMethod, Source, SourceId, SourceKind,
};
use quorate_values::Result;
use rustc_hash::FxHashSet;

use super::calls::{builtin_name, is_infix};
use super::query::Heading;
use super::tracking::Tracked;
use super::{Deparser, ITEM_INDENT, Meaning, dangling};

impl<'a> Deparser<'a> {
    pub(super) fn name_sources(&mut self, items: &'a [FromItem]) -> Result<()> {
        for source in leaves(items) {
            let mut columns: Vec<String> =
                source.columns.iter().map(|column| column.name.to_string()).collect();
            // Aliases do not cover the columns that a table has gained since, nor those of SEARCH and CYCLE.
            if let SourceKind::Relation { id, .. } = source.kind {
                columns.truncate(if source.has_column_aliases { columns.len() } else { 0 });
                let others = self.relation(id)?.columns.iter().skip(columns.len());
                columns.extend(others.map(|column| column.name.clone()));
            } else if let Some((cte, width)) = self.tracked_source(source) {
                columns.splice(width.., cte.columns[width..].iter().map(|column| column.name.to_string()));
            }
            let natural = self.natural_name(source)?;
            self.name_source(source.id, source.alias.as_deref().unwrap_or(natural), columns);
        }
        Ok(())
    }

    /// The `WITH` query that a source reads and how many columns it lists, if `SEARCH` or `CYCLE` add more.
    fn tracked_source(&self, source: &Source) -> Option<(&'a Cte, usize)> {
        let SourceKind::Cte(id) = &source.kind else { return None };
        let cte = *self.ctes.get(id)?;
        Some((cte, Tracked::of(cte)?.width()))
    }

    pub(super) fn name_source(&mut self, id: SourceId, wanted: &str, mut columns: Vec<String>) {
        // A function's name qualifies its parameters.
        let function = self.function.filter(|function| function.inputs().any(|input| input.name.is_some()));
        let reserved = self.aliases.iter().chain(function.map(|function| &function.name));
        let alias = unused(wanted, |name| reserved.clone().any(|alias| alias == name));
        let mut taken = FxHashSet::default();
        for column in &mut columns {
            *column = unused(column, |name| taken.contains(name));
            taken.insert(column.clone());
        }
        self.aliases.push(alias.clone());
        self.sources.insert(id, Meaning::Named { alias, columns });
    }

    pub(super) fn names_of(&self, id: SourceId) -> Result<(String, Vec<String>)> {
        match self.sources.get(&id) {
            Some(Meaning::Named { alias, columns }) => Ok((alias.clone(), columns.clone())),
            _ => Err(dangling("source")),
        }
    }

    /// What a source is called when it has no alias.
    fn natural_name(&self, source: &'a Source) -> Result<&'a str> {
        Ok(match &source.kind {
            SourceKind::Relation { id, .. } => &self.relation(*id)?.name,
            SourceKind::Cte(id) => &self.ctes.get(id).ok_or_else(|| dangling("WITH query"))?.name,
            SourceKind::Subquery(_) => "unnamed_subquery",
            SourceKind::Functions { calls, .. } => match calls.first().map(|first| &first.call.kind) {
                Some(ExprKind::Call(call)) => match &call.callee {
                    Callee::Builtin(signature) => builtin_name(signature),
                    Callee::User(id) => {
                        &self.names.catalog.function(*id).ok_or_else(|| dangling("function"))?.name
                    }
                },
                _ => "unnamed_function",
            },
        })
    }

    pub(super) fn sources_clause(&mut self, keyword: &str, items: &'a [FromItem]) -> Result<()> {
        for (index, item) in items.iter().enumerate() {
            match index {
                0 => self.clause(2, keyword),
                _ => self.push(", "),
            }
            self.list_item(index > 0, |this| this.item(item))?;
        }
        Ok(())
    }

    pub(super) fn item(&mut self, item: &'a FromItem) -> Result<()> {
        quorate_fiber::check_stack()?;
        match item {
            FromItem::Source(source) => self.source(source),
            FromItem::Join(join) => self.operation(|this| this.join(join)),
        }
    }

    fn join(&mut self, join: &'a Join) -> Result<()> {
        self.item(&join.left)?;
        let keyword = match join.kind {
            JoinKind::Inner if join.condition.is_none() => " CROSS JOIN ",
            JoinKind::Inner => " JOIN ",
            JoinKind::Left => " LEFT JOIN ",
            JoinKind::Right => " RIGHT JOIN ",
            JoinKind::Full => " FULL JOIN ",
        };
        self.clause(ITEM_INDENT, keyword);
        self.enclosed(self.pretty && matches!(join.right, FromItem::Join(_)), |this| this.item(&join.right))?;
        match &join.condition {
            Some(_) if self.keeps_using(join, &self.exposed(&join.left)?, &self.exposed(&join.right)?) => {
                self.push(" USING ");
                self.identifiers(&join.using);
            }
            Some(condition) => {
                self.push(" ON ");
                self.operation(|this| this.bare(condition))?;
            }
            None if join.kind == JoinKind::Inner => {}
            None => self.push(" ON TRUE"),
        }
        Ok(())
    }

    /// Whether `USING` still says what the condition does, now that columns may have been renamed or added.
    fn keeps_using(&self, join: &Join, left: &[String], right: &[String]) -> bool {
        let is_once = |side: &[String], name| side.iter().filter(|column| *column == name).count() == 1;
        let is_listed =
            |column| self.column_name(column).is_some_and(|name| join.using.iter().any(|each| each == name));
        let reads_others = |condition: &Expr| {
            condition.any(|part| part.as_column().is_some_and(|column| !is_listed(column)))
        };
        !join.using.is_empty()
            && join.using.iter().all(|name| is_once(left, name) && is_once(right, name))
            && !join.condition.as_ref().is_some_and(reads_others)
    }

    /// The names of the columns of an item, as it is printed.
    fn exposed(&self, item: &FromItem) -> Result<Vec<String>> {
        quorate_fiber::check_stack()?;
        let join = match item {
            FromItem::Source(source) => return Ok(self.names_of(source.id)?.1),
            FromItem::Join(join) => join,
        };
        let (left, mut right) = (self.exposed(&join.left)?, self.exposed(&join.right)?);
        if self.keeps_using(join, &left, &right) {
            right.retain(|name| !join.using.contains(name));
        }
        Ok([left, right].concat())
    }

    fn source(&mut self, source: &'a Source) -> Result<()> {
        let (alias, mut columns) = self.names_of(source.id)?;
        let natural = self.natural_name(source)?;
        let is_renamed =
            !columns.iter().map(String::as_str).eq(source.columns.iter().map(|column| &*column.name));
        let mut lists_columns = source.has_column_aliases;
        let mut needs_alias = source.alias.is_some() || alias != natural;
        self.push(if source.lateral { "LATERAL " } else { "" });
        match &source.kind {
            SourceKind::Relation { id, only, .. } => {
                self.push(if *only { "ONLY " } else { "" });
                self.source_relation_name(*id)?;
                let live = self.relation(*id)?.live_columns();
                columns = live.filter_map(|column| columns.get(column.position()).cloned()).collect();
            }
            SourceKind::Cte(_) => {
                self.identifier(natural);
                lists_columns |= is_renamed;
                columns.truncate(self.tracked_source(source).map_or(usize::MAX, |(_, width)| width));
            }
            SourceKind::Subquery(query) => {
                self.enclosed(true, |this| this.query(query, Heading::OWN))?;
                (needs_alias, lists_columns) = (true, lists_columns || is_renamed);
            }
            SourceKind::Functions { calls, ordinality } => {
                return self.functions(calls, *ordinality, &alias, &columns);
            }
        }
        if needs_alias || lists_columns {
            self.push(" ");
            self.identifier(&alias);
        }
        if lists_columns {
            self.identifiers(&columns);
        }
        source.sample.as_ref().map_or(Ok(()), |sample| self.sample(sample))
    }

    fn sample(&mut self, sample: &'a Sample) -> Result<()> {
        self.push(match sample.method {
            SampleMethod::Bernoulli => " TABLESAMPLE bernoulli ",
            SampleMethod::System => " TABLESAMPLE system ",
        });
        self.enclosed(true, |this| this.bare(&sample.percent))?;
        let Some(seed) = &sample.seed else { return Ok(()) };
        self.push(" REPEATABLE ");
        self.enclosed(true, |this| this.bare(seed))
    }

    fn functions(
        &mut self,
        calls: &'a [FunctionSource],
        ordinality: bool,
        alias: &str,
        columns: &[String],
    ) -> Result<()> {
        let defines_columns = calls.iter().any(|call| self.needs_definitions(call));
        if let ([only], true, false) = (calls, defines_columns, ordinality) {
            self.function_call(&only.call)?;
            self.push(" ");
            self.identifier(alias);
            return self.definitions(only, columns);
        }
        let lists_calls = calls.len() > 1 || defines_columns;
        self.push(if lists_calls { "ROWS FROM" } else { "" });
        let mut rest = columns;
        self.enclosed(lists_calls, |this| {
            this.separated(", ", calls, |this, call| {
                this.function_call(&call.call)?;
                if this.needs_definitions(call) {
                    this.push(" AS ");
                    this.definitions(call, rest)?;
                }
                rest = rest.get(call.fields.as_ref().map_or(1, Vec::len)..).unwrap_or_default();
                Ok(())
            })
        })?;
        self.push(if ordinality { " WITH ORDINALITY " } else { " " });
        self.identifier(alias);
        self.identifiers(columns);
        Ok(())
    }

    /// Prints a function in `FROM`, which takes only what looks like a call. Anything else is wrapped in a `CAST`.
    fn function_call(&mut self, call: &'a Expr) -> Result<()> {
        let is_infix = matches!(&call.kind, ExprKind::Call(call) if is_infix(call));
        if super::definition::looks_like_call(call) && !is_infix {
            return self.expr(call);
        }
        self.form("CAST(", [call], &format!(" AS {})", self.type_text(call.ty)))
    }

    /// Whether the call returns a record whose columns only the query knows.
    fn needs_definitions(&self, source: &FunctionSource) -> bool {
        let ExprKind::Call(call) = &source.call.kind else { return false };
        let has_outputs = match &call.callee {
            Callee::Builtin(signature) => quorate_context::functions::registry()
                .get(signature)
                .is_some_and(|function| function.columns.is_some()),
            Callee::User(id) => {
                self.names.catalog.function(*id).is_some_and(|function| function.outputs().count() > 0)
            }
        };
        source.call.ty == quorate_values::Type::RECORD && source.fields.is_some() && !has_outputs
    }

    fn definitions(&mut self, source: &FunctionSource, names: &[String]) -> Result<()> {
        self.enclosed(true, |this| {
            this.separated(", ", names.iter().zip(source.fields.iter().flatten()), |this, (name, ty)| {
                this.identifier(name);
                this.push(&format!(" {}", this.type_text(*ty)));
                Ok(())
            })
        })
    }

    pub(super) fn row_locks(&mut self, items: &'a [FromItem]) -> Result<()> {
        for source in leaves(items) {
            let SourceKind::Relation { lock: Some(lock), .. } = source.kind else { continue };
            let strength = match lock.strength {
                LockStrength::KeyShare => " FOR KEY SHARE OF ",
                LockStrength::Share => " FOR SHARE OF ",
                LockStrength::NoKeyUpdate => " FOR NO KEY UPDATE OF ",
                LockStrength::Update => " FOR UPDATE OF ",
            };
            self.clause(0, strength);
            self.identifier(&self.names_of(source.id)?.0);
            self.push(match lock.wait {
                LockWait::Block => "",
                LockWait::SkipLocked => " SKIP LOCKED",
                LockWait::NoWait => " NOWAIT",
            });
        }
        Ok(())
    }
}

/// The sources of `FROM`, from left to right.
fn leaves(items: &[FromItem]) -> Vec<&Source> {
    let (mut found, mut pending): (_, Vec<_>) = (Vec::new(), items.iter().rev().collect());
    while let Some(item) = pending.pop() {
        match item {
            FromItem::Source(source) => found.push(&**source),
            FromItem::Join(join) => pending.extend([&join.right, &join.left]),
        }
    }
    found
}

/// `wanted`, or if that is taken the first free one of `wanted_1`, `wanted_2`, ...
pub(super) fn unused(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let (mut name, mut number) = (wanted.to_owned(), 0);
    while is_taken(&name) {
        number += 1;
        let suffix = format!("_{number}");
        let stem = wanted.floor_char_boundary(quorate_syntax::MAX_IDENTIFIER_BYTES - suffix.len());
        name = wanted[..stem].to_owned() + &suffix;
    }
    name
}
