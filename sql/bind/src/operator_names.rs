//! Finding operators by name, built-in ones and users' alike, and the text form of `regoper` and `regoperator`.

use quorate_catalog::{Oid, Operator};
use quorate_context::functions::{builtin_function, function_oid, registry};
use quorate_syntax::ast::Name;
use quorate_syntax::{Parser, parse_with};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Function, Result, Type, bail};

use super::Binder;
use super::object_names::dotted_name;

#[derive(Clone, Copy)]
pub enum AnyOperator<'a> {
    Builtin(&'static Function),
    User(&'a Operator),
}

impl<'a> AnyOperator<'a> {
    pub fn with_id(binder: Binder<'a>, id: Oid) -> Option<Self> {
        let found = match binder.catalog.operator(id) {
            Some(operator) => Self::User(operator),
            None => Self::Builtin(builtin_function(id).filter(|function| function.is_operator)?),
        };
        found.schema(binder).map(|_| found)
    }

    /// The operators of this name in one schema, or else on the search path, without those that are hidden.
    pub fn named(binder: Binder<'a>, schema: Option<Oid>, symbol: &str) -> Vec<Self> {
        let path = binder.search_path;
        let schemas = if schema.is_some() { schema.as_slice() } else { &path.schemas };
        let mut found: Vec<Self> = Vec::new();
        // A temporary operator is found only by naming its schema.
        for &each in schemas.iter().filter(|each| schema.is_some() || Some(**each) != path.temporary) {
            let builtin = registry().named(symbol).filter(|it| it.is_operator);
            let builtin = builtin.filter(|it| binder.builtin_schema(it) == Some(each)).map(Self::Builtin);
            let (earlier, each) = (found.len(), [each]);
            for operator in
                builtin.chain(Operator::named(binder.catalog, &each, symbol).map(|it| Self::User(it)))
            {
                if found[..earlier].iter().all(|known| known.operands() != operator.operands()) {
                    found.push(operator);
                }
            }
        }
        found
    }

    /// The operator that is declared with these very types.
    pub fn declared(binder: Binder<'a>, name: &Name, operands: &[Type]) -> Result<Option<Self>> {
        Ok(Self::written(binder, name)?.into_iter().find(|operator| operator.operands() == operands))
    }

    fn written(binder: Binder<'a>, name: &Name) -> Result<Vec<Self>> {
        Ok(match (&name.schema, binder.schemas(name)?) {
            (None, _) => Self::named(binder, None, &name.name),
            (_, &[schema]) => Self::named(binder, Some(schema), &name.name),
            _ => Vec::new(),
        })
    }

    pub fn id(self) -> Oid {
        match self {
            Self::Builtin(function) => function_oid(&function.signature).unwrap_or_default(),
            Self::User(operator) => operator.id,
        }
    }

    pub fn operands(self) -> &'a [Type] {
        match self {
            Self::Builtin(function) => &function.arguments,
            Self::User(operator) => &operator.operands,
        }
    }

    fn symbol(self) -> &'a str {
        match self {
            Self::Builtin(function) => &function.name,
            Self::User(operator) => &operator.name,
        }
    }

    /// Returns `None` if it is not in the binder's database.
    pub fn schema(self, binder: Binder) -> Option<Oid> {
        match self {
            Self::Builtin(function) => binder.builtin_schema(function),
            Self::User(operator) => binder
                .catalog
                .schema(operator.schema)
                .filter(|it| it.database == binder.database)
                .map(|it| it.id),
        }
    }

    /// Whether its bare symbol, with operands of its own types, finds it.
    pub fn is_visible(self, binder: Binder) -> bool {
        AnyOperator::named(binder, None, self.symbol()).iter().any(|other| other.id() == self.id())
    }

    /// Its symbol, after its schema unless it is `visible`.
    pub fn qualified(self, binder: Binder, visible: bool) -> String {
        match self.schema(binder).and_then(|id| binder.catalog.schema(id)).filter(|_| !visible) {
            Some(schema) => format!("{}.{}", quote_identifier(&schema.name), self.symbol()),
            None => self.symbol().to_owned(),
        }
    }

    /// How it prints as a `regoperator`, or without its operands as a `regoper`.
    pub fn text(self, binder: Binder, with_operands: bool) -> String {
        if !with_operands {
            let is_alone = AnyOperator::named(binder, None, self.symbol()).len() == 1;
            return self.qualified(binder, is_alone && self.is_visible(binder));
        }
        let operands: Vec<_> = self.operands().iter().map(|ty| binder.type_text(*ty)).collect();
        let absent = if operands.len() == 1 { "NONE," } else { "" };
        format!("{}({absent}{})", self.qualified(binder, self.is_visible(binder)), operands.join(","))
    }
}

/// The oid that `text` stands for as a `regoperator`, or without operands as a `regoper`.
pub(super) fn operator_oid(binder: Binder, text: &str, with_operands: bool) -> Result<Oid> {
    let found = match text.find('(') {
        Some(open) if with_operands => {
            let operand = |p: &mut Parser| if p.eat("none") { Ok(None) } else { p.type_name().map(Some) };
            let names = parse_with(&text[open..], |p| p.parenthesized(|p| p.list(operand)))?;
            match names.len() {
                1 => bail!(UNDEFINED_PARAMETER, "missing argument"),
                2 => {}
                _ => bail!(TOO_MANY_ARGUMENTS, "too many arguments"),
            }
            let types = names.iter().flatten().map(|name| binder.type_name(name).map(Type::unmodified));
            let types = types.collect::<Result<Vec<_>>>()?;
            let found = AnyOperator::declared(binder, &dotted_name(&text[..open])?, &types)?;
            Vec::from_iter(found.filter(|_| names[1].is_some()))
        }
        None if with_operands => bail!(INVALID_TEXT_REPRESENTATION, "expected a left parenthesis"),
        _ => AnyOperator::written(binder, &dotted_name(text)?)?,
    };
    match found[..] {
        [] => bail!(UNDEFINED_FUNCTION, "operator does not exist: {text}"),
        [only] => Ok(only.id()),
        _ => bail!(AMBIGUOUS_FUNCTION, "more than one operator named {text}"),
    }
}

/// An operator between the names of its operands' types, as messages show it.
pub fn operator_signature(binder: Binder, symbol: &str, operands: &[Type]) -> String {
    let mut words: Vec<_> = operands.iter().map(|ty| ty.name(binder.catalog)).collect();
    words.insert(operands.len().saturating_sub(1), symbol.into());
    words.join(" ")
}
