use proptest::prelude::*;
use quorate_values::{Kind, Type, TypeCatalog, Value, sqlstate};

use crate::tree::{Expr, ExprKind, SourceId};
use crate::*;

const SCHEMA: Oid = 20_000;

fn table(id: Oid, name: &str) -> Relation {
    let columns = vec![Column::new(1, "a", Type::INT4), Column::new(2, "b", Type::FLOAT8)];
    let name = name.to_owned();
    Relation {
        id,
        schema: SCHEMA,
        name,
        row_type: id + 1,
        array_type: id + 2,
        columns,
        ..Relation::default()
    }
}

fn catalog_of(objects: impl IntoIterator<Item = Object>) -> Catalog {
    let mut catalog = Catalog::default();
    objects.into_iter().for_each(|object| catalog.put(object));
    catalog
}

fn negations(depth: usize) -> Expr {
    let column = Expr::column(SourceId::ROW, 0, Type::BOOL);
    (0..depth).fold(column, |operand, _| Expr::new(ExprKind::Not(Box::new(operand)), Type::BOOL))
}

fn with_check(condition: Expr) -> Object {
    let check = Constraint::new(30_003, "c".to_owned(), ConstraintKind::Check(condition));
    Relation { constraints: vec![check], ..table(30_000, "t") }.into()
}

#[test]
fn a_row_keeps_values_that_json_lacks() {
    let mut relation = table(30_000, "a \"quoted\" {name");
    relation.columns[0].missing = Value::Int(i64::MIN);
    relation.columns[1].missing = Value::Float(f64::NEG_INFINITY);
    let object = Object::from(relation);
    assert_eq!(Object::decode(&object.encode().unwrap()).unwrap(), object);
}

#[test]
fn a_row_without_later_fields_can_be_read() {
    let Object::Schema(schema) = Object::decode(b"\x01{\"Schema\":{\"id\":7,\"name\":\"s\"}}").unwrap()
    else {
        panic!("not a schema")
    };
    assert_eq!((schema.id, schema.name.as_str(), &schema.acl), (7, "s", &None));
}

#[test]
fn a_row_of_a_newer_format_is_refused() {
    assert_eq!(Object::decode(b"\x02{}").unwrap_err().code, sqlstate::DATA_CORRUPTED);
}

#[test]
fn whatever_can_be_written_can_be_read() {
    let deep = with_check(negations(100));
    assert_eq!(Object::decode(&deep.encode().unwrap()).unwrap(), deep);
    assert_eq!(with_check(negations(500)).encode().unwrap_err().code, sqlstate::STATEMENT_TOO_COMPLEX);
}

#[test]
fn the_search_path_skips_missing_schemas_and_adds_the_implicit_ones() {
    let schema =
        |id, name: &str| Schema { id, database: 5, name: name.to_owned(), ..Schema::default() }.into();
    let catalog = catalog_of([schema(100, "ann"), schema(200, "public")]);
    let path = catalog.search_path(5, "ann", Some(300), ["gone", "$user", "public", "ann"]);
    assert_eq!(path.schemas, [300, oids::PG_CATALOG, 100, 200]);
    assert_eq!(path.explicit, [100, 200]);
    let path = catalog.search_path(5, "bob", Some(300), ["$user", "public", "pg_temp"]);
    assert_eq!(path.schemas, [oids::PG_CATALOG, 200, 300]);
}

#[test]
fn a_row_type_leaves_out_dropped_columns() {
    let mut relation = table(30_000, "t");
    relation.columns[0].dropped = true;
    let Kind::Composite(row) = catalog_of([relation.into()]).user_type(30_001).unwrap().kind else {
        panic!("not a composite type")
    };
    assert_eq!(row.fields.iter().map(|field| field.name.as_str()).collect::<Vec<_>>(), ["b"]);
}

#[test]
fn a_check_goes_with_the_column_that_it_reads() {
    let on_table = catalog_of([with_check(negations(1))]).dependencies_on(30_000);
    let (dependent, kind) = (Dependent::Constraint(30_003), DependencyKind::Automatic);
    assert_eq!(on_table, [Dependency { dependent, on: Address::column(30_000, 1), kind }]);
}

#[test]
fn a_table_that_inherits_twice_is_one_descendant() {
    let child = |id, name, parents: &[Oid]| Relation { parents: parents.to_vec(), ..table(id, name) }.into();
    let catalog = catalog_of([
        child(30_000, "top", &[]),
        child(30_010, "left", &[30_000]),
        child(30_020, "right", &[30_000]),
        child(30_030, "bottom", &[30_010, 30_020]),
    ]);
    let names: Vec<_> = catalog.descendants(30_000).iter().map(|table| table.name.as_str()).collect();
    assert_eq!(names, ["top", "left", "right", "bottom"]);
}

proptest! {
    /// Differences arrive in any order, so two objects may hold one name for a moment.
    #[test]
    fn lookups_follow_only_from_the_objects(steps in prop::collection::vec((0..4u32, 0..4u32, 0..5u32), 0..30)) {
        let id = |slot: u32| 30_000 + 10 * slot;
        let mut catalog = Catalog::default();
        for (slot, name, parent) in steps {
            match parent {
                4 => catalog.remove(id(slot)),
                _ => catalog.put(Relation { parents: vec![id(parent)], ..table(id(slot), &name.to_string()) }.into()),
            }
        }
        for slot in 0..4 {
            let ids_where = |test: &dyn Fn(&Relation) -> bool| -> Vec<Oid> {
                catalog.relations().filter(|table| test(table)).map(|table| table.id).collect()
            };
            let mut named = catalog.ids_named(Namespace::Relations(SCHEMA), &slot.to_string()).to_vec();
            named.sort_unstable();
            prop_assert_eq!(named, ids_where(&|table| table.name == slot.to_string()));
            let children: Vec<_> = catalog.children(id(slot)).map(|table| table.id).collect();
            prop_assert_eq!(children, ids_where(&|table| table.id != id(slot) && table.parents == [id(slot)]));
            prop_assert_eq!(catalog.user_type(id(slot) + 2).is_some(), catalog.relation(id(slot)).is_some());
        }
    }

    #[test]
    fn ranges_overlap_exactly_if_they_share_a_key(ends in prop::array::uniform4(0..6i64)) {
        let ends = [ends[0], ends[0] + 1 + ends[1], ends[2], ends[2] + 1 + ends[3]];
        let edge = |end| vec![RangeEdge::Value(Value::Int(end))];
        let range = |from, to| PartitionBound::Range { from: edge(from), to: edge(to) };
        let shared = (ends[0]..ends[1]).any(|key| (ends[2]..ends[3]).contains(&key));
        prop_assert_eq!(range(ends[0], ends[1]).overlaps(&range(ends[2], ends[3])), shared);
    }
}

#[test]
fn a_new_space_is_late_wherever_its_table_lies_in_the_catalog() {
    let ids = || (0..100).map(|number| 30_000 + 10 * number);
    let earlier = catalog_of(ids().map(|id| table(id, &format!("t{id}")).into()));
    let space = Some(1);
    for id in ids() {
        let mut later = earlier.clone();
        later.put(Relation { space, ..table(id, &format!("t{id}")) }.into());
        later.mark_spaces_built_since(&earlier);
        assert!(later.is_late(space), "table {id}");
    }
}
