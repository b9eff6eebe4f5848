//! What a subscription's statements ask of its publisher.

use quorate_catalog::{Oid, Subscription};
use quorate_context::Context;
use quorate_context::subscriptions::dialer;
use quorate_values::encoding::text::{quote_identifier, quote_literal};
use quorate_values::{Error, Result, bail, error, sqlstate};

fn ask(cx: &Context, subscription: &Subscription, command: &str) -> Result<Vec<Vec<Option<String>>>> {
    cx.require_superuser("connect to a publisher")?;
    let dialer =
        dialer(cx).ok_or_else(|| Error::unsupported("connecting to a publisher from this program"))?;
    dialer.ask(cx, &subscription.connection, command)
}

/// The local tables of the same names as those published, in order.
pub fn tables(cx: &Context, subscription: &Subscription) -> Result<Vec<Oid>> {
    let names: Vec<_> = subscription.publications.iter().map(|name| quote_literal(name)).collect();
    let query = format!(
        "SELECT p.pubname, t.schemaname, t.tablename FROM pg_catalog.pg_publication p
         LEFT JOIN pg_catalog.pg_publication_tables t ON t.pubname = p.pubname WHERE p.pubname IN ({})",
        names.join(", ")
    );
    let (rows, catalog, mut tables) = (ask(cx, subscription, &query)?, cx.catalog(), Vec::new());
    for name in &subscription.publications {
        if !rows.iter().any(|row| row.first().and_then(Option::as_ref) == Some(name)) {
            cx.warning(error!(UNDEFINED_OBJECT, "publication \"{name}\" does not exist on the publisher"));
        }
    }
    for row in &rows {
        let [_, Some(schema), Some(name)] = &row[..] else { continue };
        let Some(local) = catalog.schema_named(cx.database(), schema) else {
            bail!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist");
        };
        match catalog.relation_named(local.id, name) {
            Some(table) if table.is_table() => tables.push(table.id),
            Some(_) => {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "cannot use relation \"{schema}.{name}\" as logical replication target"
                )
            }
            None => bail!(UNDEFINED_TABLE, "relation \"{schema}.{name}\" does not exist"),
        }
    }
    tables.sort_unstable();
    tables.dedup();
    Ok(tables)
}

pub fn create_slot(cx: &Context, subscription: &Subscription, slot: &str) -> Result<()> {
    let command =
        format!("CREATE_REPLICATION_SLOT {} LOGICAL pgoutput (SNAPSHOT 'nothing')", quote_identifier(slot));
    ask(cx, subscription, &command)?;
    cx.notice(error!(SUCCESSFUL_COMPLETION, "created replication slot \"{slot}\" on publisher"));
    Ok(())
}

pub fn drop_slot(cx: &Context, subscription: &Subscription, slot: &str) -> Result<()> {
    match ask(cx, subscription, &format!("DROP_REPLICATION_SLOT {} WAIT", quote_identifier(slot))) {
        Ok(_) => cx.notice(error!(SUCCESSFUL_COMPLETION, "dropped replication slot \"{slot}\" on publisher")),
        // An earlier attempt may have dropped it, and then failed to commit.
        Err(missing) if missing.code == sqlstate::UNDEFINED_OBJECT => cx.warning(missing),
        Err(error) => {
            return Err(error.with_hint(
                "To leave the slot behind, DISABLE the subscription and SET (slot_name = NONE) first.",
            ));
        }
    }
    Ok(())
}
