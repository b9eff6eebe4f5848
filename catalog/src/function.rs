//! Functions and procedures.

use quorate_values::{Type, Volatility};
use serde::{Deserialize, Serialize};

use crate::tree::{Expr, Statement};
use crate::{Acl, Oid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Function {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    pub parameters: Vec<Parameter>,
    /// The result's type, which is `record` if there are several output parameters.
    pub returns: Type,
    pub returns_set: bool,
    pub body: FunctionBody,
    pub volatility: Volatility,
    pub strict: bool,
    pub security_definer: bool,
    /// Settings that hold while it runs.
    pub settings: Vec<(String, String)>,
    pub leakproof: bool,
    pub parallel: ParallelSafety,
    pub cost: Option<f32>,
    pub rows: Option<f32>,
    pub comment: Option<String>,
    /// A procedure `returns` a `record` if it has any output parameter, and otherwise `void`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_procedure: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parameter {
    pub name: Option<String>,
    pub ty: Type,
    pub mode: ParameterMode,
    pub default: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ParameterMode {
    In,
    Out,
    InOut,
    Variadic,
    /// A column of RETURNS TABLE.
    Table,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FunctionBody {
    /// `AS '...'`: SQL statements, parsed and bound when the function is called.
    Source(String),
    /// `RETURN ...`: bound when the function was created, with its inputs as `$1`, `$2`, ...
    Return(Expr),
    /// `BEGIN ATOMIC ... END`: bound when the function was created.
    Atomic(Vec<Statement>),
    /// `AS '...'` in PL/pgSQL.
    Procedural(String),
    Aggregate(Box<crate::AggregateDefinition>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ParallelSafety {
    #[default]
    Unsafe,
    Restricted,
    Safe,
}

impl ParameterMode {
    pub fn is_input(self) -> bool {
        matches!(self, Self::In | Self::InOut | Self::Variadic)
    }

    pub fn is_output(self) -> bool {
        matches!(self, Self::Out | Self::InOut | Self::Table)
    }
}

impl FunctionBody {
    /// The text, if it is kept as that.
    pub fn source(&self) -> Option<&str> {
        match self {
            Self::Source(text) | Self::Procedural(text) => Some(text),
            Self::Return(_) | Self::Atomic(_) | Self::Aggregate(_) => None,
        }
    }
}

impl Function {
    pub fn is_procedural(&self) -> bool {
        matches!(self.body, FunctionBody::Procedural(_))
    }

    pub fn is_aggregate(&self) -> bool {
        matches!(self.body, FunctionBody::Aggregate(_))
    }

    pub fn language(&self) -> &'static str {
        if self.is_procedural() { "plpgsql" } else { "sql" }
    }

    /// What messages call it.
    pub fn noun(&self) -> &'static str {
        if self.is_procedure { "procedure" } else { "function" }
    }

    /// Whether only a trigger or an event trigger may call it.
    pub fn is_trigger(&self) -> bool {
        matches!(self.returns, Type::TRIGGER | Type::EVENT_TRIGGER)
    }

    /// The parameters that a call gives arguments for. A `CALL` does for outputs too.
    pub fn passed(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| self.is_procedure || parameter.mode.is_input())
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_input())
    }

    /// What tells it from other functions of the same name.
    pub fn input_types(&self) -> Vec<Type> {
        self.inputs().map(|parameter| parameter.ty).collect()
    }

    pub fn outputs(&self) -> impl Iterator<Item = &Parameter> + Clone {
        self.parameters.iter().filter(|parameter| parameter.mode.is_output())
    }
}
