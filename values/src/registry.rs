//! The tables of built-in functions, aggregates, operators and operator classes.
//!
//! Each is declared by a signature in the `pg_type` names of its types:
//!
//! ```text
//! substr(text, int4, int4) -> text
//! make_interval(years int4 = 0, months int4 = 0) -> interval     named arguments, with defaults
//! concat(variadic any) -> text
//! json_each(json) -> setof (key text, value json)
//! int4 + int4 -> int4                                            an operator
//! - int4 -> int4
//! ```
//!
//! Functions are immutable and strict unless their declaration says otherwise.

use std::cmp::Ordering;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::datetime::{Date, Interval, Time, TimeTz, Timestamp};
use crate::encoding::key::Order;
use crate::index::{Indexing, Method, OperatorClass};
use crate::json::Jsonb;
use crate::types::builtin_named;
use crate::{
    Array, Bits, Datum, Environment, Error, Extension, Field, Inet, Many, Numeric, Record, Result, RowType,
    Text, Type, Value,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

/// One call of a function. Arguments are already cast to the declared types, with defaults filled in.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub args: &'a [Value],
    /// The types of the arguments, with polymorphic ones resolved.
    pub types: &'a [Type],
    pub result: Type,
    pub env: &'a dyn Environment,
}

macro_rules! arguments {
    ($($name:ident $accessor:ident $ty:ty),*) => {$(
        #[inline]
        pub fn $name(&self, index: usize) -> Result<$ty> {
            self.args.get(index).and_then(Value::$accessor).ok_or_else(|| mistyped(index, stringify!($name)))
        }
    )*};
}

impl<'a> Call<'a> {
    arguments! {
        bool as_bool bool, int as_int i64, float as_float f64, numeric as_numeric &'a Numeric,
        text as_str &'a str, bytes as_bytes &'a [u8], date as_date Date, time as_time Time,
        timetz as_timetz TimeTz, timestamp as_timestamp Timestamp, interval as_interval Interval,
        inet as_inet Inet, bits as_bits &'a Bits, jsonb as_jsonb &'a Jsonb, array as_array &'a Array,
        record as_record &'a Record
    }

    pub fn custom<T: Datum>(&self, index: usize) -> Result<&'a T> {
        self.args
            .get(index)
            .and_then(Value::as_custom)
            .ok_or_else(|| mistyped(index, std::any::type_name::<T>()))
    }

    /// An argument that may be NULL, or missing from this overload.
    pub fn optional_int(&self, index: usize) -> Option<i64> {
        self.args.get(index)?.as_int()
    }

    pub fn optional_text(&self, index: usize) -> Option<&'a str> {
        self.args.get(index)?.as_str()
    }
}

#[cold]
fn mistyped(index: usize, expected: &str) -> Error {
    Error::internal(format!("argument {} of a built-in function is not {expected}", index + 1))
}

/// The rows of a set-returning function. A row of several columns is a [`Value::Record`].
pub type Rows = Box<dyn Iterator<Item = Result<Value>> + Send>;
pub type ScalarFn = fn(&Call) -> Result<Value>;
pub type SetFn = fn(&Call) -> Result<Rows>;

/// The state of one aggregate over one group.
pub trait Accumulator: Send {
    /// Tells an ordered-set aggregate, before its first row, how each of its ordered arguments sorts.
    fn sorted_by(&mut self, _orders: &[Order]) {}

    /// Takes one row. If the function is strict, the caller skips rows with a NULL argument.
    fn add(&mut self, row: &Call) -> Result<()>;

    /// Takes rows with exactly the effect of [`add`](Self::add) on each, if it has a quicker way to. Otherwise
    /// it takes none, and returns false.
    fn add_many(&mut self, _rows: Many<'_>) -> Result<bool> {
        Ok(false)
    }

    /// The result so far; more rows may follow. `call.args` holds only an ordered-set aggregate's direct
    /// arguments.
    fn finish(&self, call: &Call) -> Result<Value>;

    /// The last state that it was given, if its caller computes each one.
    fn held(&self) -> Option<&Value> {
        None
    }

    /// The state of a [combinable](Aggregate::combinable) aggregate, as a value that can be stored or sent.
    fn partial(&self) -> Result<Value> {
        Err(Error::internal("this aggregate has no partial state"))
    }

    /// Takes all the rows that another accumulator took, given its [`partial`](Self::partial) state.
    fn combine(&mut self, _partial: &Value) -> Result<()> {
        Err(Error::internal("this aggregate has no partial state"))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Aggregate {
    pub start: fn() -> Box<dyn Accumulator>,
    pub combinable: bool,
    /// For an ordered-set aggregate, how many leading arguments are direct. The rest stand in WITHIN
    /// GROUP; `add` is given only those, in sorted order.
    pub direct_arguments: Option<usize>,
}

/// The pure window functions, which the executor computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile,
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        match self {
            Comparison::Equal => "=",
            Comparison::NotEqual => "<>",
            Comparison::Less => "<",
            Comparison::LessOrEqual => "<=",
            Comparison::Greater => ">",
            Comparison::GreaterOrEqual => ">=",
        }
    }

    /// The body of an operator that makes this test.
    pub fn body(self) -> ScalarFn {
        crate::functions::comparison_body(self)
    }

    #[inline]
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Comparison::Equal => ordering.is_eq(),
            Comparison::NotEqual => ordering.is_ne(),
            Comparison::Less => ordering.is_lt(),
            Comparison::LessOrEqual => ordering.is_le(),
            Comparison::Greater => ordering.is_gt(),
            Comparison::GreaterOrEqual => ordering.is_ge(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Body {
    Scalar(ScalarFn),
    Set(SetFn),
    Aggregate(Aggregate),
    Window(WindowFunction),
    /// A function that needs more than an [`Environment`]: an index into its declarer's own table.
    Host(usize),
}

#[derive(Clone, Debug)]
pub struct Function {
    /// Identifies the function for ever, in stored trees: `substr(text,int4)`, `+(int4,int4)`. An
    /// extension's ends with its name: `digest(text,text)@pgcrypto`.
    pub signature: Text,
    /// The function's name or the operator's symbol.
    pub name: Text,
    pub is_operator: bool,
    pub arguments: Vec<Type>,
    /// One name for each argument, or none.
    pub argument_names: Vec<Text>,
    /// The defaults of the last arguments, in their types' text form.
    pub defaults: Vec<Text>,
    /// Whether the last argument repeats. Repeats of `"any"` are passed one by one; otherwise the
    /// argument is declared as an array, which the caller builds.
    pub variadic: bool,
    pub result: Type,
    pub returns_set: bool,
    /// The named output columns, if any. With more than one, `result` is `record`.
    pub columns: Option<Arc<RowType>>,
    pub volatility: Volatility,
    /// Whether a NULL argument gives NULL (or no rows) without a call.
    pub strict: bool,
    /// Set on operators that are exactly a test of [`Value`]'s order, so that indexes, sorts and hash
    /// tables can answer them, even between different types.
    pub comparison: Option<Comparison>,
    pub body: Body,
    /// Set if it exists only in the databases that have this extension.
    pub extension: Option<&'static Extension>,
}

impl Function {
    pub fn stable(&mut self) -> &mut Function {
        self.volatility = Volatility::Stable;
        self
    }

    pub fn volatile(&mut self) -> &mut Function {
        self.volatility = Volatility::Volatile;
        self
    }

    pub fn accepts_null(&mut self) -> &mut Function {
        self.strict = false;
        self
    }

    fn new(name: &str, result: &str, body: Body) -> Function {
        let (returns_set, result) =
            result.strip_prefix("setof ").map_or((false, result), |rest| (true, rest));
        let columns = result.strip_prefix('(').map(|list| {
            let fields = list.trim_end_matches(')').split(", ").filter_map(|column| column.split_once(' '));
            Arc::new(RowType {
                fields: fields.map(|(name, ty)| Field::new(name, declared_type(ty))).collect(),
            })
        });
        let result = match columns.as_ref().map(|row| &row.fields[..]) {
            None => declared_type(result),
            Some([only]) => only.ty,
            Some(_) => Type::RECORD,
        };
        Function {
            signature: Text::default(),
            name: name.into(),
            is_operator: false,
            arguments: Vec::new(),
            argument_names: Vec::new(),
            defaults: Vec::new(),
            variadic: false,
            result,
            returns_set,
            columns,
            volatility: Volatility::Immutable,
            strict: true,
            comparison: None,
            body,
            extension: None,
        }
    }

    fn push_argument(&mut self, mut argument: &str) {
        if let Some(rest) = argument.strip_prefix("variadic ") {
            self.variadic = true;
            argument = rest;
        }
        if let Some((rest, default)) = argument.split_once(" = ") {
            self.defaults.push(default.into());
            argument = rest;
        }
        if let Some((name, ty)) = argument.split_once(' ') {
            self.argument_names.push(name.into());
            argument = ty;
        }
        self.arguments.push(declared_type(argument));
    }
}

fn declared_type(name: &str) -> Type {
    let ty = match name.strip_suffix("[]") {
        Some(element) => builtin_named(element).and_then(Type::builtin).map(|info| Type::new(info.array)),
        None => builtin_named(name),
    };
    ty.unwrap_or_else(|| panic!("a declaration names the unknown type {name:?}"))
}

/// Functions and operators by name and by signature. Declaring panics on a malformed or repeated signature.
#[derive(Default)]
pub struct Registry {
    functions: Vec<Function>,
    by_name: FxHashMap<Text, Vec<usize>>,
    by_signature: FxHashMap<Text, usize>,
    /// The extension that is declaring its members.
    extension: Option<&'static Extension>,
    pub indexing: Indexing,
}

impl Registry {
    /// Everything that this crate and the installed extensions implement.
    /// The SQL layer adds its own, and keeps the result for good.
    pub fn builtin() -> Registry {
        let mut registry = Registry::default();
        crate::functions::declare(&mut registry);
        crate::json::declare(&mut registry);
        crate::index::declare(&mut registry);
        crate::types::FAMILIES.iter().for_each(|(_, declare)| declare(&mut registry));
        for extension in Extension::all() {
            registry.extension = Some(extension);
            (extension.functions)(&mut registry);
        }
        registry.extension = None;
        registry
    }

    /// The overloads of a function name or an operator symbol.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &Function> + Clone + use<'_> {
        self.by_name.get(name).into_iter().flatten().map(|&index| &self.functions[index])
    }

    pub fn get(&self, signature: &str) -> Option<&Function> {
        self.by_signature.get(signature).map(|&index| &self.functions[index])
    }

    pub fn all(&self) -> &[Function] {
        &self.functions
    }

    pub fn function(&mut self, declaration: &str, body: ScalarFn) -> &mut Function {
        self.declare(declaration, Body::Scalar(body))
    }

    pub fn set_function(&mut self, declaration: &str, body: SetFn) -> &mut Function {
        self.declare(declaration, Body::Set(body))
    }

    /// Declares an aggregate that must see all its rows in one place.
    pub fn aggregate(&mut self, declaration: &str, start: fn() -> Box<dyn Accumulator>) -> &mut Function {
        self.declare(
            declaration,
            Body::Aggregate(Aggregate { start, combinable: false, direct_arguments: None }),
        )
    }

    /// Declares a type's six comparisons, and their functions: `eq` and its kin, and `cmp`, after the prefix.
    pub fn comparisons(&mut self, ty: &str, prefix: &str) {
        crate::functions::declare_comparisons(self, ty, prefix);
    }

    /// Declares `min` and `max` of a type.
    pub fn extremes(&mut self, ty: &str) {
        crate::functions::declare_extremes(self, ty);
    }

    pub fn operator(&mut self, declaration: &str, body: ScalarFn) -> &mut Function {
        self.declare_operator(declaration, Body::Scalar(body))
    }

    pub fn declare_operator(&mut self, declaration: &str, body: Body) -> &mut Function {
        let (operation, result) = declaration.rsplit_once(" -> ").expect("a declaration has a result");
        let mut words: Vec<&str> = operation.split(' ').collect();
        let symbol = words.remove(words.len() - 2);
        let mut function = Function::new(symbol, result, body);
        function.is_operator = true;
        function.arguments = words.into_iter().map(declared_type).collect();
        self.insert(function)
    }

    pub fn method(&mut self, method: &'static Method) {
        self.indexing.add_method(method);
    }

    /// Declares an operator class of an access method, for the type with the `pg_type` name `input`.
    pub fn class(&mut self, method: &str, name: &str, input: &str) -> &mut OperatorClass {
        let class = self.indexing.add_class(method, name, declared_type(input));
        class.extension = self.extension.or(class.extension);
        class
    }

    pub fn declare(&mut self, declaration: &str, body: Body) -> &mut Function {
        let (head, result) = declaration.split_once(") -> ").expect("a declaration has a result");
        let (name, arguments) = head.split_once('(').expect("a declaration has arguments");
        let mut function = Function::new(name, result, body);
        arguments.split_terminator(", ").for_each(|argument| function.push_argument(argument));
        self.insert(function)
    }

    fn insert(&mut self, mut function: Function) -> &mut Function {
        let names = function.arguments.iter().filter_map(|ty| ty.builtin()).map(|info| info.name.as_str());
        let names = names.collect::<Vec<_>>().join(",");
        let of_types = function.arguments.iter().chain([&function.result]).find_map(|ty| ty.extension());
        function.extension = self.extension.or(of_types);
        let suffix = function.extension.map(|extension| format!("@{}", extension.name)).unwrap_or_default();
        function.signature = format!("{}({names}){suffix}", function.name).into();
        let index = self.functions.len();
        let previous = self.by_signature.insert(function.signature.clone(), index);
        assert!(previous.is_none(), "{} is declared twice", function.signature);
        self.by_name.entry(function.name.clone()).or_default().push(index);
        self.functions.push(function);
        &mut self.functions[index]
    }
}
