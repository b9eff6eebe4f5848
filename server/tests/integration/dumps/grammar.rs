//! Random SQL from the productions in `grammar.txt`, which describes its own notation.

use std::collections::BTreeMap;

use fastrand::Rng;

/// What the place of an expression allows.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Scope {
    Constants,
    Row,
    Query,
}

impl Scope {
    pub fn allows(self, production: &str) -> bool {
        (self >= Scope::Row || !production.contains("#."))
            && (self >= Scope::Query || !production.contains("SELECT"))
    }
}

#[derive(Default)]
pub struct Sort {
    /// The SQL type of the productions, which is empty if they are not expressions.
    pub ty: &'static str,
    pub productions: Vec<&'static str>,
}

pub struct Grammar(pub BTreeMap<&'static str, Sort>);

impl Grammar {
    pub fn new() -> Self {
        let (mut sorts, mut name) = (BTreeMap::<_, Sort>::new(), "");
        for line in include_str!("grammar.txt").lines().filter(|line| !line.starts_with("--")) {
            if let Some((heading, ty)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                name = heading;
                sorts.entry(name).or_default().ty = ty.trim();
            } else if !line.is_empty() {
                sorts.entry(name).or_default().productions.extend(line.split(" ;; "));
            }
        }
        Self(sorts)
    }

    /// Fills the holes of a production, with further holes down to `depth` levels.
    pub fn fill(&self, production: &str, scope: Scope, depth: u32, random: &mut Rng) -> String {
        let production = production.replace("#.", if scope == Scope::Query { "t." } else { "" });
        let mut pieces = production.split('$');
        let mut text = pieces.next().unwrap().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_alphabetic).count());
            if name.is_empty() {
                text.push('$');
            } else {
                let sort = self.0.get(name).unwrap_or_else(|| panic!("there is no sort {name}"));
                let is_last = depth == 0 || random.u8(..4) == 0;
                let fits = |next: &&&str| scope.allows(next) && !(is_last && next.contains('$'));
                let choices: Vec<_> = sort.productions.iter().filter(fits).collect();
                let next = random.choice(choices).unwrap_or_else(|| panic!("{name} needs a leaf"));
                let inner = self.fill(next, scope, depth.saturating_sub(1), random);
                text += &if sort.ty.is_empty() { inner } else { format!("({inner})") };
            }
            text += rest;
        }
        text
    }
}
