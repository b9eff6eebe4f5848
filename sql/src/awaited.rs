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
