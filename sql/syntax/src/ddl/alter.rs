//! ALTER.

use quorate_values::Result;

use super::constraint::Attributes;
use super::*;

pub(super) fn alter(p: &mut Parser) -> Result<Option<Ddl>> {
    refuse_missing_kind(p, "ALTER")?;
    let Some(kind) = p.eat_one_of(OBJECT_KINDS) else { return Ok(None) };
    if p.at("all in tablespace") {
        return Err(p.unsupported("ALL IN TABLESPACE"));
    }
    use ObjectKind::*;
    let if_exists = matches!(kind, Table | View | MaterializedView | Sequence | Index) && p.eat("if exists");
    let (object, only) = match kind {
        Table => {
            table_name(p).map(|table| (ObjectName { kind, name: table.name, arguments: None }, table.only))?
        }
        _ => (object_name(p, kind)?, false),
    };
    let start = p.index();
    if let Some(change) = object_change(p)? {
        if p.at_end() {
            return Ok(Some(Ddl::AlterObject { object, if_exists, change }));
        }
        p.rewind(start);
    }
    let name = object.name.clone();
    let relation_with = |actions, cascade| {
        Ddl::AlterTable(AlterTable {
            kind,
            table: TableName { name: name.clone(), only },
            if_exists,
            actions,
            cascade,
        })
    };
    let relation = |actions| relation_with(actions, false);
    Ok(Some(match kind {
        Sequence => match create::sequence_options(p)? {
            options if options.is_empty() => relation(p.list(table_action)?),
            options => Ddl::AlterSequence { name, if_exists, options },
        },
        Table | View | MaterializedView | Index => relation(match lone_action(p, kind)? {
            Some(action) => vec![action],
            None => p.list(table_action)?,
        }),
        Type => match enum_change(p)? {
            Some(change) => Ddl::AlterEnum { name, change },
            None => {
                let (actions, cascades): (_, Vec<bool>) = p.list(attribute_action)?.into_iter().unzip();
                relation_with(actions, !cascades.contains(&false))
            }
        },
        Domain => Ddl::AlterDomain { name, change: domain_change(p)? },
        Function | Procedure | Routine => function::alter(p, object)?,
        Collation if p.eat("refresh version") => Ddl::RefreshCollationVersion(object),
        Database if p.eat("refresh collation version") => Ddl::RefreshCollationVersion(object),
        Database => Ddl::AlterDatabase { name: name.name, change: database_change(p)? },
        Aggregate | Operator | Cast | Configuration | Dictionary | Statistics | Schema | Extension | Role
        | Collation => {
            return Err(p.syntax_error());
        }
    }))
}

fn object_change(p: &mut Parser) -> Result<Option<ObjectChange>> {
    Ok(Some(if p.eat("rename to") {
        ObjectChange::Rename(p.identifier()?)
    } else if p.eat("set schema") {
        ObjectChange::SetSchema(p.identifier()?)
    } else if p.eat("owner to") {
        ObjectChange::Owner(role_name(p)?)
    } else {
        return Ok(None);
    }))
}

/// `old TO new`
fn renaming(p: &mut Parser) -> Result<(String, String)> {
    let from = p.identifier()?;
    p.expect("to")?;
    Ok((from, p.identifier()?))
}

/// An action that cannot be combined with others.
fn lone_action(p: &mut Parser, kind: ObjectKind) -> Result<Option<TableAction>> {
    Ok(Some(if p.eat("rename constraint") {
        renaming(p).map(|(from, to)| TableAction::RenameConstraint { from, to })?
    } else if p.eat("rename column") || p.eat("rename") {
        renaming(p).map(|(from, to)| TableAction::RenameColumn { from, to })?
    } else if kind == ObjectKind::Index && p.eat("attach partition") {
        TableAction::AttachIndex(p.name()?)
    } else if p.eat("attach partition") {
        TableAction::AttachPartition(p.name()?, table::bound(p)?)
    } else if p.eat("detach partition") {
        TableAction::DetachPartition { name: p.name()?, concurrently: p.eat("concurrently") }
    } else {
        return Ok(None);
    }))
}

fn table_action(p: &mut Parser) -> Result<TableAction> {
    Ok(if p.eat("add") {
        if constraint::at_table_constraint(p) {
            return constraint::table_constraint(p).map(TableAction::AddConstraint);
        }
        p.eat("column");
        TableAction::AddColumn { if_not_exists: p.eat("if not exists"), column: table::column(p)? }
    } else if p.eat("drop constraint") {
        TableAction::DropConstraint {
            if_exists: p.eat("if exists"),
            name: p.identifier()?,
            cascade: cascade(p),
        }
    } else if p.eat("drop column") || p.eat("drop") {
        drop_column(p)?
    } else if p.eat("alter constraint") {
        TableAction::AlterConstraint {
            name: p.identifier()?,
            deferral: Attributes::parse(p, true)?.deferral(),
        }
    } else if p.eat("alter column") || p.eat("alter") {
        // An index's columns go by number.
        let name =
            if p.at_number() && p.at_offset(1, "set statistics") { p.number()? } else { p.identifier()? };
        TableAction::AlterColumn { name, change: column_change(p)? }
    } else if p.eat("validate constraint") {
        TableAction::ValidateConstraint(p.identifier()?)
    } else if p.eat("inherit") {
        TableAction::Inherit(p.name()?)
    } else if p.eat("no inherit") {
        TableAction::NoInherit(p.name()?)
    } else {
        property_action(p)?
    })
}

fn drop_column(p: &mut Parser) -> Result<TableAction> {
    Ok(TableAction::DropColumn { if_exists: p.eat("if exists"), name: p.identifier()?, cascade: cascade(p) })
}

fn property_action(p: &mut Parser) -> Result<TableAction> {
    let fixed = [
        ("set without oids", TableAction::SetWithoutOids),
        ("enable row level security", TableAction::EnableRowSecurity(true)),
        ("disable row level security", TableAction::EnableRowSecurity(false)),
        ("force row level security", TableAction::ForceRowSecurity(true)),
        ("no force row level security", TableAction::ForceRowSecurity(false)),
    ];
    Ok(if p.eat("owner to") {
        TableAction::Owner(role_name(p)?)
    } else if p.eat("set tablespace") {
        TableAction::SetTablespace(p.identifier()?)
    } else if let Some(logged) = p.eat_one_of(&[("set logged", true), ("set unlogged", false)]) {
        TableAction::SetLogged(logged)
    } else if p.eat("cluster on") {
        TableAction::ClusterOn(Some(p.identifier()?))
    } else if p.eat("set without cluster") {
        TableAction::ClusterOn(None)
    } else if p.eat("replica identity") {
        TableAction::ReplicaIdentity(replica_identity(p)?)
    } else if let Some((_, action)) = fixed.into_iter().find(|(words, _)| p.eat(words)) {
        action
    } else if let Some(action) = trigger::firing_action(p)? {
        action
    } else if p.eat("set access method") {
        TableAction::SetAccessMethod(p.identifier()?)
    } else if p.eat("set") {
        TableAction::SetOptions(options(p)?)
    } else if p.eat("reset") {
        TableAction::ResetOptions(options(p)?)
    } else if p.at("enable") || p.at("disable") {
        return Err(p.unsupported("enabling or disabling rules"));
    } else if p.eat("of") {
        TableAction::Of(Some(p.name()?))
    } else if p.eat("not of") {
        TableAction::Of(None)
    } else {
        return Err(p.syntax_error());
    })
}

fn replica_identity(p: &mut Parser) -> Result<ReplicaIdentityName> {
    Ok(if p.eat("default") {
        ReplicaIdentityName::Default
    } else if p.eat("nothing") {
        ReplicaIdentityName::Nothing
    } else if p.eat("full") {
        ReplicaIdentityName::Full
    } else {
        p.expect("using index")?;
        ReplicaIdentityName::Index(p.identifier()?)
    })
}

fn column_change(p: &mut Parser) -> Result<ColumnChange> {
    Ok(if p.eat("set data type") || p.eat("type") {
        let (ty, collation) = (p.type_name()?, p.after("collate", Parser::name)?);
        ColumnChange::SetType { ty, collation, using: p.after("using", Parser::expr)? }
    } else if p.eat("set default") {
        ColumnChange::SetDefault(Some(p.expr()?))
    } else if p.eat("drop default") {
        ColumnChange::SetDefault(None)
    } else if let Some(not_null) = p.eat_one_of(&[("set not null", true), ("drop not null", false)]) {
        ColumnChange::SetNotNull(not_null)
    } else if p.eat("drop expression") {
        ColumnChange::DropExpression { if_exists: p.eat("if exists") }
    } else if p.eat("drop identity") {
        ColumnChange::DropIdentity { if_exists: p.eat("if exists") }
    } else if p.eat("add") {
        ColumnChange::AddIdentity(table::identity(p)?)
    } else if p.eat("set statistics") {
        ColumnChange::SetStatistics(p.integer()?)
    } else if p.eat("set storage") {
        ColumnChange::SetStorage(p.label()?)
    } else if p.eat("set compression") {
        ColumnChange::SetCompression(p.label()?)
    } else if p.at("set (") && p.eat("set") {
        ColumnChange::SetOptions(options(p)?)
    } else if p.at("reset (") && p.eat("reset") {
        ColumnChange::ResetOptions(options(p)?)
    } else {
        identity_change(p)?
    })
}

fn identity_change(p: &mut Parser) -> Result<ColumnChange> {
    let (mut always, mut options) = (None, Vec::new());
    while p.at("restart") || p.eat("set") {
        if p.at("generated") {
            always = Some(table::generated_when(p)?);
        } else {
            options.push(create::sequence_option(p)?.ok_or_else(|| p.syntax_error())?);
        }
    }
    if always.is_none() && options.is_empty() {
        return Err(p.syntax_error());
    }
    Ok(ColumnChange::SetIdentity { always, options })
}

/// A change to a composite type, and whether it says CASCADE.
fn attribute_action(p: &mut Parser) -> Result<(TableAction, bool)> {
    let action = if p.eat("add attribute") {
        TableAction::AddColumn { column: create::attribute(p)?, if_not_exists: false }
    } else if p.eat("drop attribute") {
        drop_column(p)?
    } else if p.eat("rename attribute") {
        renaming(p).map(|(from, to)| TableAction::RenameColumn { from, to })?
    } else {
        p.expect("alter attribute")?;
        let name = p.identifier()?;
        if !p.at("type") && !p.at("set data type") {
            return Err(p.syntax_error());
        }
        TableAction::AlterColumn { name, change: column_change(p)? }
    };
    let cascades = matches!(action, TableAction::DropColumn { cascade: true, .. }) || cascade(p);
    Ok((action, cascades))
}

fn enum_change(p: &mut Parser) -> Result<Option<EnumChange>> {
    if p.eat("rename value") {
        let from = p.string()?;
        p.expect("to")?;
        return Ok(Some(EnumChange::Rename { from, to: p.string()? }));
    }
    p.after("add value", |p| {
        let (if_not_exists, label) = (p.eat("if not exists"), p.string()?);
        let place = match p.eat_one_of(&[("before", Side::Before), ("after", Side::After)]) {
            Some(side) => Some((side, p.string()?)),
            None => None,
        };
        Ok(EnumChange::Add { label, if_not_exists, place })
    })
}

fn domain_change(p: &mut Parser) -> Result<DomainChange> {
    Ok(if p.eat("set default") {
        DomainChange::SetDefault(Some(p.expr()?))
    } else if p.eat("drop default") {
        DomainChange::SetDefault(None)
    } else if let Some(not_null) = p.eat_one_of(&[("set not null", true), ("drop not null", false)]) {
        DomainChange::SetNotNull(not_null)
    } else if p.eat("add") {
        DomainChange::AddConstraint(constraint::table_constraint(p)?)
    } else if p.eat("drop constraint") {
        DomainChange::DropConstraint {
            if_exists: p.eat("if exists"),
            name: p.identifier()?,
            cascade: cascade(p),
        }
    } else if p.eat("rename constraint") {
        renaming(p).map(|(from, to)| DomainChange::RenameConstraint { from, to })?
    } else {
        p.expect("validate constraint")?;
        DomainChange::ValidateConstraint(p.identifier()?)
    })
}

fn database_change(p: &mut Parser) -> Result<DatabaseChange> {
    if p.eat("set tablespace") {
        return Ok(DatabaseChange::SetTablespace(p.identifier()?));
    }
    Ok(match setting_change(p)? {
        Some(change) => DatabaseChange::Setting(change),
        None => DatabaseChange::Options(create::database_options(p)?),
    })
}
