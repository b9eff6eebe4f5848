//! Bound trees back to SQL, laid out as PostgreSQL 15 lays them out.
//!
//! The text binds to an equivalent tree under the same search path, which is what dumps rely on.
//! Names are read from the catalog, so they follow renames.

mod calls;
pub mod definition;
mod expr;
mod from;
mod modify;
mod names;
pub mod partition;
mod query;
pub mod routine;
mod rows;
pub mod statistics;
mod tracking;
pub mod trigger;

use quorate_bind::Binder;
use quorate_catalog::tree::{Cte, Expr, Grouping, Query, SourceId, Window};
use quorate_catalog::{Function, Oid, Relation};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Result, Type};
use rustc_hash::FxHashMap;

const CLAUSE_INDENT: usize = 8;
const ITEM_INDENT: usize = 4;

/// How to print the columns of a source.
#[derive(Clone)]
enum Meaning<'a> {
    /// An item of `FROM`, or a write's target.
    Named {
        alias: String,
        columns: Vec<String>,
    },
    /// The table that an expression is stored with.
    Row(&'a Relation),
    Groups(&'a Grouping),
    Window(&'a Window),
}

#[derive(Clone)]
pub struct Deparser<'a> {
    names: Binder<'a>,
    /// Whether to leave out the parentheses that precedence makes needless.
    pretty: bool,
    /// A list goes on to a new line once it passes this column; never, if negative.
    wrap_column: i64,
    /// The function whose parameters `$n` stands for.
    function: Option<&'a Function>,
    sources: FxHashMap<SourceId, Meaning<'a>>,
    ctes: FxHashMap<SourceId, &'a Cte>,
    /// The aliases of the enclosing queries, which an inner one must not hide.
    aliases: Vec<String>,
    /// How many queries enclose what is being printed.
    depth: usize,
    indent: usize,
    out: String,
}

impl<'a> Deparser<'a> {
    pub fn new(names: Binder<'a>, pretty: bool) -> Self {
        Self {
            names,
            pretty,
            wrap_column: 0,
            function: None,
            sources: FxHashMap::default(),
            ctes: FxHashMap::default(),
            aliases: Vec::new(),
            depth: 0,
            indent: 0,
            out: String::new(),
        }
    }

    /// Prints expressions that are stored with this table. Without a table, the only column is a domain's `VALUE`.
    pub fn over(mut self, table: &'a Relation) -> Self {
        self.sources.insert(SourceId::ROW, Meaning::Row(table));
        self.aliases.push(table.name.clone());
        self
    }

    pub fn wrapping_at(self, wrap_column: i64) -> Self {
        Self { wrap_column, ..self }
    }

    pub fn expression(mut self, expr: &'a Expr) -> Result<String> {
        self.bare(expr)?;
        Ok(self.out)
    }

    pub fn view(mut self, view: &'a Relation, query: &'a Query) -> Result<String> {
        let names: Vec<&str> = view.columns.iter().map(|column| column.name.as_str()).collect();
        self.query(query, query::Heading { names: Some(&names), ..query::Heading::OWN })?;
        Ok(self.out + ";")
    }

    fn push(&mut self, text: &str) {
        self.out.push_str(text);
    }

    fn identifier(&mut self, name: &str) {
        self.push(&quote_identifier(name));
    }

    fn identifiers<S: AsRef<str>>(&mut self, names: impl IntoIterator<Item = S>) {
        let quoted: Vec<_> =
            names.into_iter().map(|name| quote_identifier(name.as_ref()).into_owned()).collect();
        self.push(&format!("({})", quoted.join(", ")));
    }

    fn type_text(&self, ty: Type) -> String {
        type_text(self.names, ty)
    }

    fn type_label(&mut self, ty: Type) {
        self.push("::");
        self.push(&self.type_text(ty));
    }

    fn relation(&self, id: Oid) -> Result<&'a Relation> {
        self.names.catalog.relation(id).map(|relation| &**relation).ok_or_else(|| dangling("relation"))
    }

    fn relation_name(&mut self, id: Oid) -> Result<()> {
        let name = self.names.object_name(Type::REGCLASS, id).ok_or_else(|| dangling("relation"))?;
        self.push(&name);
        Ok(())
    }

    /// Starts a line at this indentation.
    fn line(&mut self, indent: usize) {
        self.trim_spaces();
        self.out.push('\n');
        self.out.extend(std::iter::repeat_n(' ', indent));
    }

    fn trim_spaces(&mut self) {
        self.out.truncate(self.out.trim_end_matches(' ').len());
    }

    /// Starts a line with a clause's keyword, `offset` places right of where its statement began.
    fn clause(&mut self, offset: usize, keyword: &str) {
        self.line(self.indent.saturating_sub(CLAUSE_INDENT) + offset);
        self.push(keyword);
    }

    fn separated<T>(
        &mut self,
        separator: &str,
        items: impl IntoIterator<Item = T>,
        mut print: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        for (index, item) in items.into_iter().enumerate() {
            self.push(if index == 0 { "" } else { separator });
            print(self, item)?;
        }
        Ok(())
    }

    fn enclosed(&mut self, needed: bool, print: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.push(if needed { "(" } else { "" });
        print(self)?;
        self.push(if needed { ")" } else { "" });
        Ok(())
    }

    /// Prints an item of a list, on a new line if `may_wrap` and it does not fit.
    fn list_item(&mut self, may_wrap: bool, print: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let before = std::mem::take(&mut self.out);
        print(self)?;
        let item = std::mem::replace(&mut self.out, before);
        let width = self.out.rsplit('\n').next().map_or(0, str::len) + item.len();
        if item.starts_with('\n') {
            self.trim_spaces();
        } else if may_wrap && (0..width as i64).contains(&self.wrap_column) {
            self.clause(ITEM_INDENT, "");
        }
        self.push(&item);
        Ok(())
    }
}

fn dangling(what: &str) -> Error {
    Error::internal(format!("a stored definition names a {what} that does not exist"))
}

/// An expression that is stored with `table`, as SQL that binds to it again under the same names.
pub fn expression_text(names: Binder, expr: &Expr, table: &Relation) -> Result<String> {
    Deparser::new(names, false).over(table).expression(expr)
}

/// A type as SQL that reads back with the same modifier. Bare `character` and `bit` have a length of one.
pub fn type_text(names: Binder, ty: Type) -> String {
    match ty {
        Type::BPCHAR => "bpchar".to_owned(),
        Type::BPCHAR_ARRAY => "bpchar[]".to_owned(),
        Type::BIT => "\"bit\"".to_owned(),
        Type::BIT_ARRAY => "\"bit\"[]".to_owned(),
        _ => names.type_text(ty),
    }
}
