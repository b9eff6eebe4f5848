//! The catalog's lease, differences and fences.

use quorate_txn::{CatalogVersion, Error, Wait};

use super::*;

async fn change_catalog(
    engine: &Engine,
    key: &[u8],
    value: Option<&'static [u8]>,
    locked: Option<Space>,
) -> Result<()> {
    let transaction = engine.session(1).begin(Isolation::ReadCommitted);
    if let Some(space) = locked {
        let lock = table(space.tablespace, TableMode::AccessExclusive);
        transaction.lock_table(lock, Wait::Block, engine.lease_catalog().await?).await?;
    }
    let change = statement(&transaction, &[]);
    match value {
        Some(value) => change.put(Space::CATALOG, key, Bytes::from_static(value)),
        None => change.delete(Space::CATALOG, key),
    }
    transaction.commit().await
}

#[test]
fn a_change_is_acknowledged_once_every_holder_has_heard_or_lost_its_lease() -> Outcome {
    let mut stage = Stage::new()?;
    let site = stage.world.lock_site(TablespaceId::GLOBAL).ok_or("pg_global has no lock site")?;
    let holder = (site + 1) % 3;
    let first = stage.call(holder, async |engine, _| engine.lease_catalog().await)?;
    let began = stage.world.now();
    stage.call(site, async |engine, _| change_catalog(&engine, b"a", Some(b"1"), None).await)?;
    assert!(stage.world.now() - began < Duration::from_millis(50));
    assert!(stage.call(holder, async |engine, _| Ok(engine.catalog_version()))? > Some(first));

    stage.world.partition(&[holder], false);
    stage.call(site, async |engine, _| change_catalog(&engine, b"a", Some(b"2"), None).await)?;
    assert_eq!(stage.call(holder, async |engine, _| Ok(engine.catalog_version()))?, None);
    Ok(())
}

#[test]
fn changes_come_as_a_difference_until_the_lock_site_forgets_them() -> Outcome {
    let mut stage = Stage::new()?;
    let row = |key: &'static str, value: Option<&'static str>| (Bytes::from(key), value.map(Bytes::from));
    let (since, changes) = stage.call(0, async |engine, _| {
        change_catalog(&engine, b"a", Some(b"1"), None).await?;
        change_catalog(&engine, b"b", Some(b"1"), None).await?;
        let since = engine.lease_catalog().await?;
        change_catalog(&engine, b"a", None, None).await?;
        change_catalog(&engine, b"c", Some(b"1"), None).await?;
        Ok((since, engine.catalog_changes(since).await?))
    })?;
    assert_eq!((changes.complete, changes.rows), (false, vec![row("a", None), row("c", Some("1"))]));
    (0..3).for_each(|node| stage.world.lose_power(node));
    stage.world.recover()?;
    let again = stage.call(0, async move |engine, _| engine.catalog_changes(since).await)?;
    assert_eq!((again.version, again.complete), (changes.version, true));
    assert_eq!(again.rows, [row("b", Some("1")), row("c", Some("1"))]);
    Ok(())
}

#[test]
fn an_outdated_statement_is_turned_back_even_after_a_view_change() -> Outcome {
    let mut stage = Stage::new()?;
    let version = stage.call(0, async |engine, [.., space]| {
        change_catalog(&engine, b"a", Some(b"1"), Some(space)).await?;
        engine.lease_catalog().await
    })?;
    for crash in [false, true] {
        if crash {
            stage.world.lose_power(2);
        }
        stage.call(0, async move |engine, [.., space]| {
            let read = async |catalog| {
                let (transaction, tables) = (
                    engine.session(1).begin(Isolation::ReadCommitted),
                    &[table(space.tablespace, TableMode::AccessShare)],
                );
                transaction.statement(Access { tables, catalog, fresh: false }).get(space, b"k").await
            };
            assert_eq!(read(CatalogVersion::default()).await, Err(Error::StaleCatalog(version)));
            read(version).await.map(drop)
        })?;
    }
    Ok(())
}
