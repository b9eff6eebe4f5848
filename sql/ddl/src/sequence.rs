//! Sequences, and the identity columns that own them.

use quorate_catalog::{
    Catalog, ColumnNumber, Identity, Namespace, Oid, Persistence, Relation, RelationKind, Sequence,
};
use quorate_context::Context;
use quorate_execute::sequence;
use quorate_execute::sequence::Position;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{IdentityDefinition, Lifetime, ObjectKind, ObjectName, SequenceOption};
use quorate_txn::TableMode;
use quorate_values::{Result, Type, bail, error};

use super::draft::{Draft, vanished};
use super::lookup::{self, column_of};
use super::{if_exists, naming, table};

/// The values that a sequence of this type can have, if it can have the type.
fn type_range(ty: Type) -> Option<(i64, i64)> {
    match ty {
        Type::INT2 => Some((i16::MIN.into(), i16::MAX.into())),
        Type::INT4 => Some((i32::MIN.into(), i32::MAX.into())),
        Type::INT8 => Some((i64::MIN, i64::MAX)),
        _ => None,
    }
}

pub(super) fn create_sequence(
    draft: &mut Draft,
    name: &Name,
    lifetime: Lifetime,
    if_not_exists: bool,
    options: &[SequenceOption],
) -> Result<()> {
    let relation = table::new_relation(draft, name, lifetime, RelationKind::Sequence)?;
    if if_exists::skips_existing(draft, if_not_exists, Namespace::Relations(relation.schema), &relation.name)
    {
        return Ok(());
    }
    refuse_sequence_name(options)?;
    put_sequence(draft, relation, Type::INT8, options).map(drop)
}

fn put_sequence(
    draft: &mut Draft,
    mut relation: Relation,
    ty: Type,
    options: &[SequenceOption],
) -> Result<Oid> {
    let columns = [("last_value", Type::INT8), ("log_cnt", Type::INT8), ("is_called", Type::BOOL)];
    for (name, ty) in columns {
        let column = quorate_catalog::Column { not_null: true, ..quorate_catalog::Column::new(0, name, ty) };
        table::append_column(draft.catalog(), &mut relation, column)?;
    }
    let id = relation.id;
    relation.sequence = Some(sequence_parameters(draft, None, ty, options)?);
    draft.put(relation)?;
    apply_owner_and_restart(draft, id, options)?;
    Ok(id)
}

pub(super) fn alter_sequence(
    draft: &mut Draft,
    name: &Name,
    if_exists: bool,
    options: &[SequenceOption],
) -> Result<()> {
    let found = lookup::resolve(
        draft,
        &ObjectName { kind: ObjectKind::Sequence, name: name.clone(), arguments: None },
    );
    let Some(id) = if_exists::unless_missing(draft, if_exists, found)? else { return Ok(()) };
    lookup::require_owner(draft, id)?;
    refuse_sequence_name(options)?;
    change_sequence(draft, id, None, options)
}

/// Applies options to a sequence, and gives it the type of its identity column if that has changed.
pub(super) fn change_sequence(
    draft: &mut Draft,
    id: Oid,
    ty: Option<Type>,
    options: &[SequenceOption],
) -> Result<()> {
    let relation = draft.relation(id)?;
    draft.locks_mut().table(&relation, TableMode::ShareRowExclusive);
    let old = relation.sequence.as_ref().ok_or_else(|| vanished(id))?;
    let new = sequence_parameters(draft, Some(old), ty.unwrap_or(old.ty), options)?;
    // Even with the same parameters, since a rollback then takes back the values drawn meanwhile.
    let sets_parameter = |option: &SequenceOption| !matches!(option, SequenceOption::OwnedBy(_));
    if new != *old || options.iter().any(sets_parameter) {
        draft.work_mut().alter_sequence(id);
    }
    draft.change_relation(id, |relation| relation.sequence = Some(new))?;
    apply_owner_and_restart(draft, id, options)
}

fn sequence_parameters(
    draft: &Draft,
    old: Option<&Sequence>,
    mut ty: Type,
    options: &[SequenceOption],
) -> Result<Sequence> {
    for option in options {
        if let SequenceOption::As(name) = option {
            ty = draft.binder().type_name(name)?;
        }
    }
    let Some((lowest, highest)) = type_range(ty) else {
        bail!(INVALID_PARAMETER_VALUE, "sequence type must be smallint, integer, or bigint")
    };
    let sequence = with_options(old, ty, (lowest, highest), options);
    for (label, limit) in [("MAXVALUE", sequence.max), ("MINVALUE", sequence.min)] {
        if !(lowest..=highest).contains(&limit) {
            let ty = ty.name(draft.catalog());
            bail!(INVALID_PARAMETER_VALUE, "{label} ({limit}) is out of range for sequence data type {ty}");
        }
    }
    check_parameters(&sequence).map(|()| sequence)
}

fn apply_owner_and_restart(draft: &mut Draft, id: Oid, options: &[SequenceOption]) -> Result<()> {
    for option in options {
        match option {
            SequenceOption::Restart(at) => restart_sequence(draft, id, *at)?,
            SequenceOption::OwnedBy(column) => set_owning_column(draft, id, column.as_ref())?,
            _ => {}
        }
    }
    Ok(())
}

/// Without a value, restarts it at its start.
pub(super) fn restart_sequence(draft: &mut Draft, id: Oid, at: Option<i64>) -> Result<()> {
    let sequence = draft.relation(id)?.sequence.clone().ok_or_else(|| vanished(id))?;
    let at = at.unwrap_or(sequence.start);
    check_within(&sequence, "RESTART", at)?;
    draft.work_mut().restart_sequence(id, at);
    draft.touch(id);
    Ok(())
}

fn set_owning_column(draft: &mut Draft, id: Oid, column: Option<&(Name, String)>) -> Result<()> {
    let sequence = draft.relation(id)?;
    if identity_column_of(draft.catalog(), &sequence).is_some() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot change ownership of identity sequence");
    }
    let mut owned_by = None;
    if let Some((table, column)) = column {
        let table = lookup::relation_named(draft, table)?;
        if !table.is_table() && table.kind != RelationKind::View {
            bail!(WRONG_OBJECT_TYPE, "sequence cannot be owned by relation \"{}\"", table.name);
        } else if table.owner != sequence.owner {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "sequence must have same owner as table it is linked to");
        } else if table.schema != sequence.schema {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "sequence must be in same schema as table it is linked to"
            );
        }
        owned_by = Some((table.id, column_of(&table, column)?.number));
    }
    set_owned_by(draft, id, owned_by)
}

fn set_owned_by(draft: &mut Draft, id: Oid, column: Option<(Oid, ColumnNumber)>) -> Result<()> {
    draft.change_relation(id, |relation| {
        relation.sequence.iter_mut().for_each(|sequence| sequence.owned_by = column)
    })
}

/// The identity column that a sequence implements.
pub(super) fn identity_column_of(catalog: &Catalog, sequence: &Relation) -> Option<(Oid, ColumnNumber)> {
    let (table, column) = sequence.sequence.as_ref()?.owned_by?;
    let identity = catalog.relation(table)?.column(column).identity()?;
    (identity.sequence == sequence.id).then_some((table, column))
}

/// The sequences that go wherever the table goes.
pub(super) fn owned_sequences(catalog: &Catalog, table: Oid) -> Vec<Oid> {
    let sequences = catalog.referrers(table).filter_map(|object| catalog.relation(object.id()));
    let is_owned = |relation: &Relation| {
        relation.sequence.as_ref().and_then(|sequence| sequence.owned_by).is_some_and(|(id, _)| id == table)
    };
    sequences.filter(|relation| is_owned(relation)).map(|relation| relation.id).collect()
}

/// The sequence of a serial or identity column. It lives beside its table, so that inserting
/// needs no other tablespace.
pub(super) fn create_owned_sequence(
    draft: &mut Draft,
    table: &Relation,
    number: ColumnNumber,
    options: &[SequenceOption],
) -> Result<Oid> {
    let column = table.column(number);
    if options.iter().any(|option| matches!(option, SequenceOption::As(_) | SequenceOption::OwnedBy(_))) {
        bail!(SYNTAX_ERROR, "conflicting or redundant options");
    }
    let given_name = options.iter().find_map(|option| match option {
        SequenceOption::SequenceName(name) => Some(name.name.clone()),
        _ => None,
    });
    let free_in = [Namespace::Relations(table.schema)];
    let relation = Relation {
        id: draft.new_oid()?,
        schema: table.schema,
        name: given_name.unwrap_or_else(|| {
            naming::choose_name(
                draft.catalog(),
                &free_in,
                &table.name,
                std::slice::from_ref(&column.name),
                "seq",
            )
        }),
        kind: RelationKind::Sequence,
        owner: table.owner,
        persistence: match table.persistence {
            Persistence::Temporary(_) => Persistence::Temporary(quorate_catalog::OnCommit::PreserveRows),
            other => other,
        },
        tablespace: table.tablespace,
        ..Relation::default()
    };
    let id = put_sequence(draft, relation, column.ty, options)?;
    set_owned_by(draft, id, Some((table.id, number))).map(|()| id)
}

pub(super) fn create_identity(
    draft: &mut Draft,
    table: &Relation,
    number: ColumnNumber,
    definition: &IdentityDefinition,
) -> Result<Identity> {
    check_identity_type(table.column(number).ty)?;
    Ok(Identity {
        sequence: create_owned_sequence(draft, table, number, &definition.options)?,
        always: definition.always,
    })
}

/// A new identity with the parameters of another.
pub(super) fn copy_identity(
    draft: &mut Draft,
    table: &Relation,
    number: ColumnNumber,
    source: Identity,
) -> Result<Identity> {
    let parameters = draft.relation(source.sequence)?.sequence.clone();
    let sequence = create_owned_sequence(draft, table, number, &[])?;
    draft.change_relation(sequence, |relation| relation.sequence = parameters)?;
    set_owned_by(draft, sequence, Some((table.id, number))).map(|()| Identity { sequence, ..source })
}

/// Starts the counter in a sequence's new space, where it restarts or where the old one stopped.
pub(super) fn start_counter(
    cx: &Context,
    after: &Context,
    old: Option<&Relation>,
    new: &Relation,
    restart: Option<i64>,
) -> Result<()> {
    let Some(parameters) = new.sequence.as_ref().filter(|_| old.is_none_or(|old| old.space != new.space))
    else {
        return Ok(());
    };
    let unused = |last_value| Position { last_value, is_called: false };
    let position = match (restart, old) {
        (Some(restart), _) => unused(restart),
        (None, Some(old)) if old.id == new.id => sequence::retire(cx, old)?,
        (None, Some(original)) => sequence::position(cx, original)?,
        (None, None) => unused(parameters.start),
    };
    check_within(parameters, "RESTART", position.last_value)?;
    sequence::create(after, new, position)
}

pub(super) fn check_identity_type(ty: Type) -> Result<()> {
    let refusal =
        || error!(INVALID_PARAMETER_VALUE, "identity column type must be smallint, integer, or bigint");
    type_range(ty).map(drop).ok_or_else(refusal)
}

fn refuse_sequence_name(options: &[SequenceOption]) -> Result<()> {
    if options.iter().any(|option| matches!(option, SequenceOption::SequenceName(_))) {
        bail!(SYNTAX_ERROR, "invalid sequence option SEQUENCE NAME");
    }
    Ok(())
}

/// The parameters that options give a sequence of a type with this range. The rest stay, or are defaults.
fn with_options(
    old: Option<&Sequence>,
    ty: Type,
    (lowest, highest): (i64, i64),
    options: &[SequenceOption],
) -> Sequence {
    // A limit that was only the old type's follows the type.
    let (old_lowest, old_highest) = old.and_then(|old| type_range(old.ty)).unwrap_or((lowest, highest));
    let mut min = old.map(|old| if old.min == old_lowest { lowest } else { old.min });
    let mut max = old.map(|old| if old.max == old_highest { highest } else { old.max });
    let (mut start, mut increment) = (old.map(|old| old.start), old.map_or(1, |old| old.increment));
    let (mut cache, mut cycle) = (old.map_or(1, |old| old.cache), old.is_some_and(|old| old.cycle));
    for option in options {
        match option {
            SequenceOption::Increment(value) => increment = *value,
            SequenceOption::Min(value) => min = *value,
            SequenceOption::Max(value) => max = *value,
            SequenceOption::Start(value) => start = Some(*value),
            SequenceOption::Cache(value) => cache = *value,
            SequenceOption::Cycle(value) => cycle = *value,
            _ => {}
        }
    }
    let (usual_min, usual_max) = if increment > 0 { (1, highest) } else { (lowest, -1) };
    let (min, max) = (min.unwrap_or(usual_min), max.unwrap_or(usual_max));
    let start = start.unwrap_or(if increment > 0 { min } else { max });
    let owned_by = old.and_then(|old| old.owned_by);
    Sequence { ty, start, increment, min, max, cache, cycle, owned_by }
}

fn check_parameters(sequence: &Sequence) -> Result<()> {
    let Sequence { increment, min, max, cache, .. } = sequence;
    if *increment == 0 {
        bail!(INVALID_PARAMETER_VALUE, "INCREMENT must not be zero");
    } else if min >= max {
        bail!(INVALID_PARAMETER_VALUE, "MINVALUE ({min}) must be less than MAXVALUE ({max})");
    } else if *cache <= 0 {
        bail!(INVALID_PARAMETER_VALUE, "CACHE ({cache}) must be greater than zero");
    }
    check_within(sequence, "START", sequence.start)
}

fn check_within(sequence: &Sequence, label: &str, value: i64) -> Result<()> {
    if value < sequence.min {
        bail!(
            INVALID_PARAMETER_VALUE,
            "{label} value ({value}) cannot be less than MINVALUE ({})",
            sequence.min
        );
    } else if value > sequence.max {
        bail!(
            INVALID_PARAMETER_VALUE,
            "{label} value ({value}) cannot be greater than MAXVALUE ({})",
            sequence.max
        );
    }
    Ok(())
}
