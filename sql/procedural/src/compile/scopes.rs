//! The variables and labels that each point of a body can name.

use rustc_hash::FxHashMap;

use crate::lexer::{self, Kind, Token};
use crate::program::{ScopeId, Variable, VariableId};
use crate::query::Reference;

pub struct Scope {
    pub id: ScopeId,
    pub label: Option<String>,
    pub is_loop: bool,
    names: FxHashMap<String, VariableId>,
}

#[derive(Default)]
pub struct Scopes {
    pub variables: Vec<Variable>,
    open: Vec<Scope>,
    entered: usize,
}

impl Scopes {
    pub fn enter(&mut self, label: Option<String>, is_loop: bool) -> ScopeId {
        self.entered += 1;
        self.open.push(Scope { id: self.entered, label, is_loop, names: FxHashMap::default() });
        self.entered
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }

    pub fn innermost_first(&self) -> impl Iterator<Item = &Scope> {
        self.open.iter().rev()
    }

    pub fn declare(&mut self, variable: Variable) -> VariableId {
        let id = self.variables.len();
        self.alias(variable.name.clone(), id);
        self.variables.push(variable);
        id
    }

    pub fn alias(&mut self, name: String, variable: VariableId) {
        if let Some(scope) = self.open.last_mut() {
            scope.names.insert(name, variable);
        }
    }

    pub fn is_declared_here(&self, name: &str) -> bool {
        self.open.last().is_some_and(|scope| scope.names.contains_key(name))
    }

    /// The variable that a dotted name starts with, and the parts that are left over for its fields.
    pub fn find<'n>(&self, names: &'n [String]) -> Option<(VariableId, &'n [String])> {
        let within = |scope: &Scope, names: &'n [String]| {
            let (name, fields) = names.split_first()?;
            let id = *scope.names.get(name)?;
            (fields.is_empty() || self.variables[id].is_composite).then_some((id, fields))
        };
        self.innermost_first().find_map(|scope| {
            let is_qualifier = names.len() > 1 && scope.label.as_ref() == names.first();
            within(scope, names).or_else(|| is_qualifier.then(|| within(scope, &names[1..])).flatten())
        })
    }

    /// Whatever could be a variable among the tokens of a query, and each way in which it is spelled.
    pub fn references(&self, tokens: &[Token]) -> (Vec<Reference>, Vec<(Vec<String>, usize)>) {
        let (mut references, mut spellings, mut at) = (Vec::new(), FxHashMap::default(), 0);
        while at < tokens.len() {
            let mut names = lexer::dotted_name(&tokens[at..]);
            // To SQL, `$1.a` is a field of the value `$1`.
            if tokens[at].kind == Kind::Parameter {
                names.truncate(1);
            }
            at += (2 * names.len()).saturating_sub(1).max(1);
            let reference = match self.find(&names) {
                Some((variable, [])) => Reference { variable, field: None },
                Some((variable, [field])) => Reference { variable, field: Some(field.clone()) },
                _ => continue,
            };
            spellings.entry(names).or_insert_with(|| {
                references.iter().position(|known| *known == reference).unwrap_or_else(|| {
                    references.push(reference);
                    references.len() - 1
                })
            });
        }
        (references, spellings.into_iter().collect())
    }
}
