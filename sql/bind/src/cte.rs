//! `WITH`, and the rules for a recursive query's reference to itself.

use quorate_catalog::tree::{
    ColumnRef, Cte, OutputColumn, Query, SetOperation, SetOperator, Source, SourceId, SourceKind, Statement,
};
use quorate_syntax::ast;
use quorate_values::{Result, Type, bail, error};
use rustc_hash::FxHashMap;

use super::binding::Binding;
use super::visibility::ScopeItem;
use super::{Binder, at, bail_at, coerce, containers, cycles, from, query, statement};

/// The queries of one `WITH`.
#[derive(Default)]
pub(super) struct CteScope {
    entries: Vec<Entry>,
    /// Indexes into `entries`.
    by_name: FxHashMap<String, usize>,
    /// In an order in which each needs only earlier ones.
    bound: Vec<Cte>,
    /// The entry whose body is being bound.
    current: Option<usize>,
}

struct Entry {
    name: String,
    id: SourceId,
    state: State,
}

enum State {
    /// In `WITH RECURSIVE`, a query is bound when it is first needed.
    Waiting(Box<ast::Cte>),
    /// Being bound, at a point where it may not refer to itself, for this reason.
    Closed(&'static str),
    /// The right side of its `UNION` is being bound.
    RecursiveTerm { columns: Vec<OutputColumn>, starred: usize, barriers: usize, referenced: bool },
    /// None for a write without `RETURNING`.
    Bound(Option<Vec<OutputColumn>>),
}

/// Binds a `WITH` clause and brings its names into the innermost level.
pub(super) fn bind_with(binding: &mut Binding, with: Option<&ast::With>) -> Result<Vec<Cte>> {
    let Some(with) = with else { return Ok(vec![]) };
    for (index, cte) in with.ctes.iter().enumerate() {
        let ast::Identifier { name, position } = &cte.name;
        if binding.level().ctes.by_name.contains_key(name) {
            bail_at!(*position, DUPLICATE_ALIAS, "WITH query name \"{name}\" specified more than once");
        }
        let id = binding.new_source(binding.depth())?;
        let state = if with.recursive {
            State::Waiting(Box::new(cte.clone()))
        } else {
            let body = cte_body(binding, cte)?;
            finish_cte(binding, id, cte, body, false)?
        };
        binding.level().ctes.by_name.insert(name.clone(), index);
        binding.level().ctes.entries.push(Entry { name: name.clone(), id, state });
    }
    (0..with.ctes.len()).try_for_each(|index| bind_waiting(binding, index))?;
    Ok(std::mem::take(&mut binding.level().ctes.bound))
}

fn cte_body(binding: &mut Binding, cte: &ast::Cte) -> Result<Statement> {
    let position = cte.name.position;
    if let ast::Dml::Modify(modify) = &cte.body {
        if matches!(modify.action, ast::Action::Merge { .. }) {
            bail_at!(position, FEATURE_NOT_SUPPORTED, "MERGE not supported in WITH query");
        }
        if binding.depth() > 0 {
            bail_at!(
                position,
                FEATURE_NOT_SUPPORTED,
                "WITH clause containing a data-modifying statement must be at the top level"
            );
        }
    }
    statement::bind_statement(binding, &cte.body)
}

fn finish_cte(
    binding: &mut Binding,
    id: SourceId,
    written: &ast::Cte,
    body: Statement,
    recursive: bool,
) -> Result<State> {
    if !recursive && (written.search.is_some() || written.cycle.is_some()) {
        bail_at!(written.name.position, SYNTAX_ERROR, "WITH query is not recursive");
    }
    if let Statement::Query(query) = &body {
        containers::remember_shapes(binding, id, query);
    }
    let columns = body.columns().map(|columns| renamed(columns, written)).transpose()?;
    let (name, materialized) = (written.name.name.clone(), written.materialized);
    let cte = Cte { id, name, columns: columns.clone().unwrap_or_default(), body, recursive, materialized };
    binding.level().ctes.bound.push(cte);
    Ok(State::Bound(columns))
}

/// Binds an entry of the innermost level, unless that has been done.
fn bind_waiting(binding: &mut Binding, index: usize) -> Result<()> {
    let (depth, scope) = (binding.depth(), &mut binding.level().ctes);
    let entry = &mut scope.entries[index];
    let State::Waiting(written) = &entry.state else { return Ok(()) };
    let (id, written) = (entry.id, written.clone());
    let union = match &written.body {
        ast::Dml::Query(query) => match &query.body {
            ast::Body::SetOperation { operator: SetOperator::Union, all, left, right } => {
                Some((query, *all, [left, right]))
            }
            _ => None,
        },
        ast::Dml::Modify(_) => None,
    };
    entry.state = State::Closed(match (&written.body, union) {
        (_, Some(_)) => "must not refer to itself within its non-recursive term",
        (ast::Dml::Modify(_), _) => "must not contain data-modifying statements",
        _ => "does not have the form non-recursive-term UNION [ALL] recursive-term",
    });
    let outer = scope.current.replace(index);
    let (body, recursive) = match union {
        Some((query, all, [left, right])) => {
            let (query, recursive) = binding.in_new_level(|binding| {
                let with = bind_with(binding, query.with.as_ref())?;
                let (mut union, recursive) =
                    recursive_union(binding, (depth, index), &written, all, [left, right])?;
                if recursive {
                    check_recursive_clauses(query)?;
                }
                query::finish_query(binding, &mut union, query)?;
                Ok((Query { with, ..union }, recursive))
            })?;
            (Statement::Query(Box::new(query)), recursive)
        }
        None => (cte_body(binding, &written)?, false),
    };
    binding.level().ctes.entries[index].state = finish_cte(binding, id, &written, body, recursive)?;
    binding.level().ctes.current = outer;
    Ok(())
}

/// Binds the `UNION` that is the body of an entry, and tells whether it refers to that entry.
fn recursive_union(
    binding: &mut Binding,
    (depth, index): (usize, usize),
    written: &ast::Cte,
    all: bool,
    [left, right]: [&ast::Query; 2],
) -> Result<(Query, bool)> {
    let mut left = query::set_operand(binding, left)?;
    let mut base = renamed(&left.columns, written)?;
    for column in &mut base {
        (column.ty, column.origin) = (if column.ty == Type::UNKNOWN { Type::TEXT } else { column.ty }, None);
    }
    let tracking = cycles::bind_tracking(binding, written, &base).map_err(at(written.name.position))?;
    let (columns, barriers) = ([&base[..], &tracking.columns].concat(), binding.scopes().barriers().len());
    let id = binding.scopes()[depth].ctes.entries[index].id;
    containers::remember_shapes(binding, id, &left);
    binding.scopes_mut()[depth].ctes.entries[index].state =
        State::RecursiveTerm { columns, starred: base.len(), barriers, referenced: false };
    let right = query::set_operand(binding, right)?;
    let state = &binding.scopes()[depth].ctes.entries[index].state;
    let recursive = matches!(state, State::RecursiveTerm { referenced: true, .. });
    if recursive {
        query::conform(binding, &mut left, &base)?;
        check_recursive_types(binding.binder(), written, &base, &right)?;
    }
    let mut union = SetOperation { operator: SetOperator::Union, all, left, right };
    if recursive && !tracking.columns.is_empty() {
        cycles::track(binding, &mut union, id, &base, &tracking)?;
    }
    Ok((query::combine(binding, union)?, recursive))
}

/// The non-recursive term decides the column types, since the recursive one was bound against them.
fn check_recursive_types(
    binder: Binder,
    written: &ast::Cte,
    base: &[OutputColumn],
    right: &Query,
) -> Result<()> {
    if base.len() != right.columns.len() {
        bail!(SYNTAX_ERROR, "each UNION query must have the same number of columns");
    }
    for (index, (first, later)) in base.iter().zip(&right.columns).enumerate() {
        let overall = coerce::require_common_type(binder.catalog, "UNION", [first.ty, later.ty].into_iter())?;
        if overall != first.ty {
            let error = error!(
                DATATYPE_MISMATCH,
                "recursive query \"{}\" column {} has type {} in non-recursive term but type {} overall",
                written.name.name,
                index + 1,
                binder.type_text(first.ty),
                binder.type_text(overall)
            );
            return Err(error.with_hint("Cast the output of the non-recursive term to the correct type."));
        }
    }
    Ok(())
}

/// The source that a name in `FROM` stands for, if it is that of a `WITH` query.
pub(super) fn cte_reference<'a>(
    binding: &mut Binding<'a>,
    name: &str,
) -> Result<Option<(Box<Source>, ScopeItem<'a>)>> {
    let found = binding
        .scopes()
        .levels()
        .iter()
        .enumerate()
        .rev()
        .find_map(|(depth, level)| Some((depth, *level.ctes.by_name.get(name)?)));
    let Some((depth, index)) = found else { return Ok(None) };
    binding.in_outer_level(depth, |binding| bind_waiting(binding, index))?;
    let cte = binding.scopes()[depth].ctes.entries[index].id;
    let (columns, starred) = referenced_columns(binding, depth, index)?;
    let source = from::new_from_source(binding, binding.depth(), SourceKind::Cte(cte), columns)?;
    for position in 0..source.columns.len() {
        if let Some(shape) = binding.sources().record_shape(ColumnRef { source: cte, position }) {
            binding.sources_mut().set_record_shape(ColumnRef { source: source.id, position }, shape);
        }
    }
    let mut item = ScopeItem::of_source(source.id, name, &source.columns);
    item.columns[starred..].iter_mut().for_each(|column| column.starred = false);
    Ok(Some((source, item)))
}

/// An entry's columns, and how many of them `*` includes.
fn referenced_columns(
    binding: &mut Binding,
    depth: usize,
    index: usize,
) -> Result<(Vec<OutputColumn>, usize)> {
    let (scope, enclosing) = binding.scopes_mut().ctes_and_barriers(depth);
    let Entry { name, state, .. } = &mut scope.entries[index];
    match state {
        State::Bound(Some(columns)) => Ok((columns.clone(), columns.len())),
        State::Bound(None) => {
            bail!(FEATURE_NOT_SUPPORTED, "WITH query \"{name}\" does not have a RETURNING clause")
        }
        State::Closed(reason) if scope.current == Some(index) => {
            bail!(INVALID_RECURSION, "recursive query \"{name}\" {reason}")
        }
        State::RecursiveTerm { columns, starred, barriers, referenced } if scope.current == Some(index) => {
            if let Some(barrier) = enclosing[*barriers..].last() {
                bail!(
                    INVALID_RECURSION,
                    "recursive reference to query \"{name}\" must not appear within {barrier}"
                );
            }
            if std::mem::replace(referenced, true) {
                bail!(
                    INVALID_RECURSION,
                    "recursive reference to query \"{name}\" must not appear more than once"
                );
            }
            let found = (columns.clone(), *starred);
            binding.level().reads_itself = true;
            Ok(found)
        }
        _ => bail!(FEATURE_NOT_SUPPORTED, "mutual recursion between WITH items is not implemented"),
    }
}

fn renamed(columns: &[OutputColumn], written: &ast::Cte) -> Result<Vec<OutputColumn>> {
    if written.columns.len() > columns.len() {
        bail_at!(
            written.name.position,
            INVALID_COLUMN_REFERENCE,
            "WITH query \"{}\" has {} columns available but {} columns specified",
            written.name.name,
            columns.len(),
            written.columns.len()
        );
    }
    let mut columns = columns.to_vec();
    columns.iter_mut().zip(&written.columns).for_each(|(column, name)| column.name = name.into());
    Ok(columns)
}

fn check_recursive_clauses(query: &ast::Query) -> Result<()> {
    let clauses = [
        (!query.order_by.is_empty(), "ORDER BY"),
        (query.offset.is_some(), "OFFSET"),
        (query.limit.is_some(), "LIMIT"),
        (!query.locks.is_empty(), "FOR UPDATE/SHARE"),
    ];
    match clauses.into_iter().find(|(present, _)| *present) {
        Some((_, clause)) => bail!(FEATURE_NOT_SUPPORTED, "{clause} in a recursive query is not implemented"),
        None => Ok(()),
    }
}
