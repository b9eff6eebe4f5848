//! The interfaces of modules that have not arrived yet. A real module shadows its namesake here.
#![allow(unused, clippy::all)]

pub mod plan {
    use crate::context::Context;
    use quorate_txn::TableLock;
    use quorate_values::Result;
    pub struct Plan;
    pub fn plan(_: &quorate_catalog::tree::Statement, _: &Context) -> Result<Plan> {
        todo!()
    }
    impl Plan {
        pub fn tables(&self) -> &[TableLock] {
            todo!()
        }
        pub fn writes(&self) -> bool {
            todo!()
        }
        pub fn locks_rows(&self) -> bool {
            todo!()
        }
        pub fn is_point(&self) -> bool {
            todo!()
        }
        pub fn is_outdated(&self, _: &Context) -> bool {
            todo!()
        }
    }
}

pub mod execute {
    use crate::context::Context;
    use bytes::Bytes;
    use quorate_catalog::tree::{Expr, Statement};
    use quorate_values::{Result, Type, Value};
    pub struct Cursor<'a>(&'a Context);
    impl<'a> Cursor<'a> {
        pub fn start(_: &'a crate::plan::Plan, _: &'a Context) -> Result<Self> {
            todo!()
        }
        pub fn next(&mut self) -> Result<Option<&[Value]>> {
            todo!()
        }
        pub fn affected_rows(&self) -> u64 {
            todo!()
        }
    }
    pub struct ExplainOptions;
    impl ExplainOptions {
        pub fn parse(_: &[(String, Option<String>)]) -> Result<Self> {
            todo!()
        }
        pub fn column_type(&self) -> Type {
            todo!()
        }
    }
    pub fn explain(_: &Statement, _: &ExplainOptions, _: &Context) -> Result<Vec<String>> {
        todo!()
    }
    pub fn start_pushdown(_: &Bytes) -> Result<Box<dyn quorate_txn::Pushdown>, Bytes> {
        todo!()
    }
    pub fn analyze(c: &Context, r: &quorate_catalog::Relation) -> Result<()> {
        todo!()
    }
    pub struct RowExpressions;
    impl RowExpressions {
        pub fn compile(_: &[&Expr], _: &quorate_catalog::Catalog) -> Result<Self> {
            todo!()
        }
        pub fn evaluate(&self, _: usize, _: &[Value], _: &Context) -> Result<Value> {
            todo!()
        }
    }
}

pub mod write {
    use crate::context::{Context, SessionState};
    use quorate_values::{Oid, Result, Value};
    pub fn has_commit_work(_: &SessionState) -> bool {
        false
    }
    pub fn before_commit(_: &Context) -> Result<()> {
        todo!()
    }
    pub fn set_constraints(_: &Context, _: Option<&[crate::parse::ast::Name]>, _: bool) -> Result<()> {
        todo!()
    }
    use quorate_catalog::{Constraint, Index, Relation, tree};
    pub fn validate_detach(c: &Context, r: &Relation) -> Result<()> {
        todo!()
    }
    pub fn validate_partition(c: &Context, r: &Relation) -> Result<()> {
        todo!()
    }
    pub fn forbid_pending_checks(c: &Context, r: &Relation, s: &str) -> Result<()> {
        todo!()
    }
    pub fn validate_not_null(c: &Context, r: &Relation, s: &[i16]) -> Result<()> {
        todo!()
    }
    pub fn validate_check(c: &Context, r: &Relation, s: &Constraint) -> Result<()> {
        todo!()
    }
    pub fn validate_foreign_key(c: &Context, r: &Relation, s: &Constraint) -> Result<()> {
        todo!()
    }
    pub fn build_index(c: &Context, r: &Relation, s: &Index) -> Result<()> {
        todo!()
    }
    pub fn rewrite_table(
        c: &Context,
        r: &Relation,
        s: &std::sync::Arc<Relation>,
        v: &[(usize, &tree::Expr)],
    ) -> Result<()> {
        todo!()
    }
    pub fn scan_table(
        c: &Context,
        r: &Relation,
        s: impl FnMut(&[u8], Vec<Value>) -> Result<()>,
    ) -> Result<()> {
        todo!()
    }
    pub struct RowWriter;
    impl RowWriter {
        pub fn new(_: &Context, _: Oid, _: &[usize]) -> Result<Self> {
            todo!()
        }
        pub fn with_filter(self, _: Option<crate::execute::RowExpressions>) -> Self {
            todo!()
        }
        pub fn push(&mut self, _: &Context, _: Vec<Value>, _: u64) -> Result<()> {
            todo!()
        }
        pub fn finish(&mut self, _: &Context) -> Result<u64> {
            todo!()
        }
        pub fn failed_line(&self) -> Option<u64> {
            todo!()
        }
    }
}

pub mod sequence {
    use crate::context::Context;
    use quorate_catalog::*;
    use quorate_values::Result;
    pub struct Position {
        pub last_value: i64,
        pub is_called: bool,
    }
    pub fn retire(c: &Context, r: &Relation) -> Result<Position> {
        todo!()
    }
    pub fn create(c: &Context, r: &Relation, p: Position) -> Result<()> {
        todo!()
    }
    pub fn discard(_: &crate::context::SessionState) {}
}
