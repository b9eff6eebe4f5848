//! What the compiler asks of the session and its catalog.

use quorate_bind::Binder;
use quorate_catalog::Function;
use quorate_catalog::collation::CollationId;
use quorate_context::settings::{ExtraCheck, Settings};
use quorate_syntax::ast::{Name, TypeName};
use quorate_values::types::builtin_named;
use quorate_values::{Environment, Error, Result, Standalone, Type, bail};

use crate::checks;

pub trait Surroundings {
    fn environment(&self) -> &dyn Environment;

    fn settings(&self) -> &Settings;

    fn type_name(&self, written: &TypeName) -> Result<Type>;

    fn row_type(&self, table: &Name) -> Result<Type>;

    fn column_type(&self, table: &Name, column: &str) -> Option<(Type, Option<CollationId>)>;

    /// The collation that the call gives to parameters and variables.
    fn input_collation(&self) -> Option<CollationId>;

    fn collation(&self, name: &Name, ty: Type) -> Result<CollationId>;

    /// What a polymorphic type stands for in a call with these types.
    fn concrete_type(&self, function: &Function, arguments: &[Type], declared: Type) -> Result<Type>;

    fn report_shadowing(&self, finding: Error) -> Result<()>;
}

impl Surroundings for Binder<'_> {
    fn environment(&self) -> &dyn Environment {
        self.environment
    }

    fn settings(&self) -> &Settings {
        self.context.settings()
    }

    fn type_name(&self, written: &TypeName) -> Result<Type> {
        Binder::type_name(*self, written)
    }

    fn row_type(&self, table: &Name) -> Result<Type> {
        match self.relation(table)?.row_type {
            0 => bail!(WRONG_OBJECT_TYPE, "relation \"{table}\" does not have a composite type"),
            oid => Ok(Type::new(oid)),
        }
    }

    fn column_type(&self, table: &Name, column: &str) -> Option<(Type, Option<CollationId>)> {
        let column = self.relation(table).ok()?.column_named(column)?;
        Some((column.ty, column.collation))
    }

    fn input_collation(&self) -> Option<CollationId> {
        self.collation
    }

    fn collation(&self, name: &Name, ty: Type) -> Result<CollationId> {
        quorate_bind::collation::named(*self, name, ty)
    }

    fn concrete_type(&self, function: &Function, arguments: &[Type], declared: Type) -> Result<Type> {
        quorate_bind::concrete_type(*self, function, arguments, declared)
    }

    fn report_shadowing(&self, finding: Error) -> Result<()> {
        checks::report(self.context, ExtraCheck::ShadowedVariables, || finding)
    }
}

/// For checking a body's syntax alone. Whatever type is not built in is taken for a record.
pub struct NoCatalog(pub Settings);

impl Surroundings for NoCatalog {
    fn environment(&self) -> &dyn Environment {
        &Standalone
    }

    fn settings(&self) -> &Settings {
        &self.0
    }

    fn type_name(&self, written: &TypeName) -> Result<Type> {
        Ok(builtin_named(&written.name.name).unwrap_or(Type::RECORD))
    }

    fn row_type(&self, _: &Name) -> Result<Type> {
        Ok(Type::RECORD)
    }

    fn column_type(&self, _: &Name, _: &str) -> Option<(Type, Option<CollationId>)> {
        Some((Type::RECORD, None))
    }

    fn input_collation(&self) -> Option<CollationId> {
        None
    }

    fn collation(&self, _: &Name, _: Type) -> Result<CollationId> {
        Ok(CollationId::DEFAULT)
    }

    fn concrete_type(&self, _: &Function, _: &[Type], _: Type) -> Result<Type> {
        Ok(Type::RECORD)
    }

    fn report_shadowing(&self, _: Error) -> Result<()> {
        Ok(())
    }
}
