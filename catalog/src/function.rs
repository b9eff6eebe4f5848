//! Functions written in SQL.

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

impl Function {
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
