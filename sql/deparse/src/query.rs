//! Queries, apart from `FROM`.

use quorate_catalog::tree::{
    Body, ColumnRef, Cte, Distinct, Expr, ExprKind, Grouping, OutputColumn, Query, Select, SetOperation,
    SetOperator,
};
use quorate_values::{Category, Result, Volatility};

use super::tracking::Tracked;
use super::{CLAUSE_INDENT, Deparser, Meaning, dangling};

/// What the result columns of a query are called.
#[derive(Clone, Copy)]
pub(super) struct Heading<'n> {
    /// Replaces the query's own names, as a view's columns do.
    pub names: Option<&'n [&'n str]>,
    /// Whether anything can refer to the names.
    pub visible: bool,
    /// The positions of the outputs to leave out.
    pub omitted: &'n [usize],
}

impl Heading<'_> {
    pub const OWN: Self = Self { names: None, visible: true, omitted: &[] };
    pub const HIDDEN: Self = Self { visible: false, ..Self::OWN };
}

impl<'a> Deparser<'a> {
    /// Runs `print` as one level of query: its aliases and indentation end with it.
    pub(super) fn level(&mut self, print: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        quorate_fiber::check_stack()?;
        let (indent, aliases) = (self.indent, self.aliases.len());
        self.depth += 1;
        print(self)?;
        self.depth -= 1;
        self.indent = indent;
        self.aliases.truncate(aliases);
        Ok(())
    }

    pub(super) fn query(&mut self, query: &'a Query, heading: Heading) -> Result<()> {
        self.level(|this| {
            this.name_ctes(&query.with);
            if let Body::Select(select) = &query.body {
                this.name_sources(&select.from)?;
                let groups = select.grouping.iter().map(|grouping| (grouping.id, Meaning::Groups(grouping)));
                let windows = select.windows.iter().map(|window| (window.id, Meaning::Window(window)));
                this.sources.extend(groups.chain(windows));
            }
            this.with(&query.with)?;
            match &query.body {
                Body::Select(select) => this.select(select, &query.columns, heading)?,
                Body::Values(rows) => {
                    this.indent += CLAUSE_INDENT;
                    this.push(" VALUES ");
                    this.separated(", ", rows, |this, row| {
                        this.enclosed(true, |this| this.separated(",", row, Self::output))
                    })?;
                }
                Body::SetOperation(operation) => this.set_operation(operation, heading)?,
            }
            this.order_by(query)?;
            this.limit(query)?;
            match &query.body {
                Body::Select(select) => this.row_locks(&select.from),
                _ => Ok(()),
            }
        })
    }

    pub(super) fn name_ctes(&mut self, ctes: &'a [Cte]) {
        self.ctes.extend(ctes.iter().map(|cte| (cte.id, cte)));
    }

    pub(super) fn with(&mut self, ctes: &'a [Cte]) -> Result<()> {
        if ctes.is_empty() {
            return Ok(());
        }
        self.indent += CLAUSE_INDENT;
        self.push(if ctes.iter().any(|cte| cte.recursive) { " WITH RECURSIVE " } else { " WITH " });
        self.separated(", ", ctes, |this, cte| {
            this.identifier(&cte.name);
            let tracked = Tracked::of(cte);
            let width = tracked.as_ref().map_or(usize::MAX, Tracked::width);
            let names = |columns: &'a [OutputColumn]| columns.iter().take(width).map(|column| &column.name);
            if !names(&cte.columns).eq(names(cte.body.columns().unwrap_or_default())) {
                this.identifiers(names(&cte.columns));
            }
            this.push(match cte.materialized {
                None => " AS (",
                Some(true) => " AS MATERIALIZED (",
                Some(false) => " AS NOT MATERIALIZED (",
            });
            this.line(this.indent);
            match &tracked {
                Some(tracked) => this.tracked_body(tracked)?,
                None => this.statement(&cte.body, Heading::OWN)?,
            }
            this.line(this.indent);
            this.push(")");
            tracked.iter().try_for_each(|tracked| this.tracking_clauses(tracked))
        })?;
        self.indent -= CLAUSE_INDENT;
        self.line(self.indent);
        Ok(())
    }

    fn select(&mut self, select: &'a Select, columns: &[OutputColumn], heading: Heading) -> Result<()> {
        self.indent += CLAUSE_INDENT;
        self.push(" SELECT");
        match &select.distinct {
            Distinct::No => {}
            Distinct::All => self.push(" DISTINCT"),
            Distinct::On(positions) => {
                self.push(" DISTINCT ON ");
                let key = |this: &mut Self, position: &usize| this.output_key(&select.outputs, *position);
                self.enclosed(true, |this| this.separated(", ", positions, key))?;
            }
        }
        self.outputs(&select.outputs, columns, heading)?;
        self.sources_clause(" FROM ", &select.from)?;
        self.condition(1, " WHERE ", &select.filter)?;
        if let Some(grouping) = &select.grouping {
            self.group_by(grouping, &select.outputs)?;
            self.condition(0, " HAVING ", &grouping.having)?;
        }
        Ok(())
    }

    pub(super) fn condition(
        &mut self,
        offset: usize,
        keyword: &str,
        condition: &'a Option<Expr>,
    ) -> Result<()> {
        let Some(condition) = condition else { return Ok(()) };
        self.clause(offset, keyword);
        self.bare(condition)
    }

    pub(super) fn outputs(
        &mut self,
        outputs: &'a [Expr],
        columns: &[OutputColumn],
        heading: Heading,
    ) -> Result<()> {
        let shown = outputs
            .iter()
            .zip(columns)
            .enumerate()
            .filter(|(position, _)| !heading.omitted.contains(position));
        for (count, (position, (output, column))) in shown.enumerate() {
            let name = heading.names.and_then(|names| names.get(position)).map_or(&*column.name, |name| name);
            self.push(if count == 0 { " " } else { ", " });
            self.list_item(count > 0, |this| {
                this.output(output)?;
                let natural = this.ungrouped(output).as_column().and_then(|column| this.column_name(column));
                if natural.or((!heading.visible).then_some("?column?")) != Some(name) {
                    this.push(" AS ");
                    this.identifier(name);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// A key of sorting or grouping, where a bare constant would be read as a position.
    pub(super) fn key(&mut self, key: &'a Expr) -> Result<()> {
        let key = self.ungrouped(key);
        let is_enclosed = match &key.kind {
            ExprKind::Constant(value) => {
                self.literal(value, key.ty)?;
                self.type_label(key.ty);
                return Ok(());
            }
            ExprKind::Column(column) => self.column_name(*column).is_none(),
            ExprKind::Call(call) => self.pretty || call.style.is_named(),
            ExprKind::Cast { .. } => self.pretty || key.ty.category(self.names.catalog) != Category::String,
            _ => self.pretty,
        };
        self.enclosed(is_enclosed, |this| this.expr(key))
    }

    pub(super) fn sort_direction<Key>(&mut self, key: &quorate_catalog::tree::SortKey<Key>) {
        if !key.by_code_point {
            return self.direction(key.descending, key.nulls_first);
        }
        self.push(if key.descending { " USING ~>~" } else { " USING ~<~" });
        self.push(if key.nulls_first { " NULLS FIRST" } else { " NULLS LAST" });
    }

    pub(super) fn direction(&mut self, descending: bool, nulls_first: bool) {
        self.push(match (descending, nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, true) => " DESC",
            (true, false) => " DESC NULLS LAST",
        });
    }

    fn group_by(&mut self, grouping: &'a Grouping, outputs: &[Expr]) -> Result<()> {
        let is_written = |key: &usize| *key < grouping.written_keys;
        let sets: Vec<Vec<usize>> =
            grouping.sets.iter().map(|set| set.iter().copied().filter(is_written).collect()).collect();
        let keys = |this: &mut Self, set: &[usize]| {
            this.separated(", ", set, |this, &position| {
                // Written out, a key would stand for the first output that is written alike.
                let (key, column) = (&grouping.keys[position], ColumnRef { source: grouping.id, position });
                let has_twin = grouping.keys.iter().filter(|other| *other == key).count() > 1;
                match outputs.iter().position(|output| has_twin && output.as_column() == Some(column)) {
                    Some(output) => this.ordinal(output),
                    None => this.key(key),
                }
            })
        };
        let is_implied = !grouping.aggregates.is_empty() || grouping.having.is_some();
        if is_implied && matches!(&sets[..], [only] if only.is_empty()) {
            return Ok(());
        }
        self.clause(1, " GROUP BY ");
        let longest = sets.first().ok_or_else(|| dangling("grouping set"))?;
        let prefixes = (0..=longest.len()).rev().map(|length| &longest[..length]);
        if sets.len() == 1 {
            self.enclosed(longest.is_empty(), |this| keys(this, longest))
        } else if prefixes.eq(sets.iter().map(Vec::as_slice)) {
            self.push("ROLLUP");
            self.enclosed(true, |this| keys(this, longest))
        } else {
            self.push("GROUPING SETS ");
            self.enclosed(true, |this| {
                this.separated(", ", &sets, |this, set| this.enclosed(true, |this| keys(this, set)))
            })
        }
    }

    fn ordinal(&mut self, position: usize) -> Result<()> {
        self.push(&(position + 1).to_string());
        Ok(())
    }

    /// A key of `ORDER BY` or `DISTINCT ON`: by number, if an earlier output reads alike but has other values.
    fn output_key(&mut self, outputs: &'a [Expr], position: usize) -> Result<()> {
        let output = outputs.get(position).ok_or_else(|| dangling("column"))?;
        let is_twin = |other: &'a Expr| {
            self.ungrouped(other) == self.ungrouped(output)
                && (other != output || self.names.volatility(output) == Volatility::Volatile)
        };
        if outputs[..position].iter().any(is_twin) { self.ordinal(position) } else { self.key(output) }
    }

    fn order_by(&mut self, query: &'a Query) -> Result<()> {
        if !query.order_by.is_empty() {
            self.clause(1, " ORDER BY ");
        }
        self.separated(", ", &query.order_by, |this, key| {
            match &query.body {
                Body::Select(select) => this.output_key(&select.outputs, key.key)?,
                _ => this.ordinal(key.key)?,
            }
            this.sort_direction(key);
            Ok(())
        })
    }

    fn limit(&mut self, query: &'a Query) -> Result<()> {
        self.condition(0, " OFFSET ", &query.offset)?;
        match &query.limit {
            Some(_) if query.with_ties => {
                self.condition(0, " FETCH FIRST (", &query.limit)?;
                self.push(") ROWS WITH TIES");
            }
            Some(Expr { kind: ExprKind::Constant(limit), .. }) if limit.is_null() => {
                self.clause(0, " LIMIT ALL")
            }
            limit => self.condition(0, " LIMIT ", limit)?,
        }
        Ok(())
    }

    fn set_operation(&mut self, operation: &'a SetOperation, heading: Heading) -> Result<()> {
        quorate_fiber::check_stack()?;
        let is_alike =
            |inner: &SetOperation| (inner.operator, inner.all) == (operation.operator, operation.all);
        match nested_operation(&operation.left) {
            Some(inner) if !is_alike(inner) => {
                self.enclosed_operation(inner, heading)?;
                self.push(" ");
            }
            inner => {
                match inner {
                    Some(inner) => self.set_operation(inner, heading)?,
                    None => self.set_operand(&operation.left, heading)?,
                }
                self.line(self.indent);
            }
        }
        self.push(match operation.operator {
            SetOperator::Union => "UNION ",
            SetOperator::Intersect => "INTERSECT ",
            SetOperator::Except => "EXCEPT ",
        });
        self.push(if operation.all { "ALL " } else { "" });
        let heading = Heading { visible: false, ..heading };
        if let Some(inner) = nested_operation(&operation.right) {
            return self.enclosed_operation(inner, heading);
        }
        self.line(self.indent);
        self.set_operand(&operation.right, heading)
    }

    fn enclosed_operation(&mut self, operation: &'a SetOperation, heading: Heading) -> Result<()> {
        self.enclosed(true, |this| {
            this.indent += CLAUSE_INDENT;
            this.line(this.indent);
            this.set_operation(operation, heading)?;
            this.indent -= CLAUSE_INDENT;
            this.line(this.indent);
            Ok(())
        })
    }

    fn set_operand(&mut self, operand: &'a Query, heading: Heading) -> Result<()> {
        self.enclosed(has_own_clauses(operand), |this| this.query(operand, heading))
    }
}

pub(super) fn has_own_clauses(query: &Query) -> bool {
    !query.with.is_empty() || !query.order_by.is_empty() || query.limit.is_some() || query.offset.is_some()
}

fn nested_operation(query: &Query) -> Option<&SetOperation> {
    match &query.body {
        Body::SetOperation(operation) if !has_own_clauses(query) => Some(operation),
        _ => None,
    }
}
