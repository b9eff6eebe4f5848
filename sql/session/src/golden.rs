//! The bytes of scan programs, of questions between nodes, and of the keys that the catalog is kept and locked under.

use quorate_catalog::Namespace;
use quorate_context::Activity;
use quorate_context::schema::{name_key, object_key, tablespace_key};
use quorate_plan::{Fragment, Stage};
use quorate_system::monitor::{Pulse, StatementRow};
use quorate_system::peers::Question;
use quorate_system::tree_reference::TreeReference;

#[test]
fn golden_bytes() {
    quorate_context::builtins::install(crate::start::all_builtins);
    quorate_golden::check("sql", |golden| {
        golden.example(
            "BuiltinName",
            r#"["abs(int4)", [{"oid": 23, "modifier": -1}], {"oid": 23, "modifier": -1}]"#,
        );
        golden.example(
            "CastName",
            r#"{"from": {"oid": 23, "modifier": -1}, "to": {"oid": 20, "modifier": -1}, "explicit": true}"#,
        );
        golden.postcard::<Stage>("stage");
        golden.postcard::<Fragment>("fragment");

        golden.postcard::<Question>("question");
        golden.postcard::<Activity>("activity");
        golden.postcard::<Pulse>("pulse");
        golden.postcard::<StatementRow>("statement");
        golden.postcard::<quorate_context::counts::DatabaseCounts>("database counts");
        golden.postcard::<quorate_context::counts::RelationCounts>("relation counts");
        golden.postcard::<quorate_context::Encryption>("encryption");
        golden.postcard::<quorate_system::ProgressReport>("progress");
        golden.postcard::<quorate_context::counts::ScanLabel>("scan label");
        golden.postcard::<quorate_context::subscriptions::Progress>("subscription progress");

        golden.json::<TreeReference>("pg_node_tree");
        golden.same("object key", &object_key(300));
        golden.same("private object key", &quorate_context::schema::private::key(b'o', &[300, 301]));
        golden.same("tablespace key", &tablespace_key(300));
        let namespaces = [
            Namespace::Databases,
            Namespace::Roles,
            Namespace::Schemas(1),
            Namespace::Relations(2),
            Namespace::Types(3),
            Namespace::Functions(4),
            Namespace::Constraints(5),
        ];
        golden.same("collation name key", &name_key(Namespace::Collations(6), "name"));
        let of_text_search = [Namespace::Configurations(7), Namespace::Dictionaries(8)];
        golden.same("text search name keys", &of_text_search.map(|it| name_key(it, "name")).concat());
        golden.same("name keys", &namespaces.map(|namespace| name_key(namespace, "name")).concat());
    });
}
