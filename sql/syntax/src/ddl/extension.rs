//! CREATE EXTENSION and ALTER EXTENSION.

use quorate_catalog::PreinstalledExtension;
use quorate_values::{Result, error};

use super::{Ddl, Parser, redundant_options, skipped};

#[derive(Clone, Debug)]
pub struct CreateExtension {
    pub name: String,
    pub if_not_exists: bool,
    pub schema: Option<String>,
    pub version: Option<String>,
}

#[derive(Clone, Debug)]
pub enum ExtensionChange {
    SetSchema(String),
    /// To the default version, unless it names one.
    Update(Option<String>),
}

/// Parses a statement that creates or alters an extension, or that concerns a preinstalled one. It may consume
/// the start of any other.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Ddl>> {
    let start = p.index();
    if let Some(statement) = on_preinstalled(p) {
        return statement.map(Some);
    }
    p.rewind(start);
    if p.eat("create extension") { create(p).map(Some) } else { p.after("alter extension", alter) }
}

/// What migrations, monitoring tools and dumps say to set up an extension, which a preinstalled one needs none of.
fn on_preinstalled(p: &mut Parser) -> Option<Result<Ddl>> {
    let tag = p.eat_one_of(&[
        ("create extension if not exists", Some("CREATE EXTENSION")),
        ("create extension", Some("CREATE EXTENSION")),
        ("alter extension", Some("ALTER EXTENSION")),
        ("comment on extension", Some("COMMENT")),
        ("drop extension if exists", Some("DROP EXTENSION")),
        ("drop extension", None),
    ])?;
    let is_preinstalled = |name: &String| PreinstalledExtension::ALL.iter().any(|each| each.name == name);
    // In a list, it must not keep the others from being dropped.
    let name = p.identifier().ok().filter(|name| is_preinstalled(name) && !p.at(","))?;
    let Some(tag) = tag.filter(|&tag| tag != "ALTER EXTENSION" || p.at("update")) else {
        return Some(Err(p.unsupported("dropping or changing a built-in extension")));
    };
    let notice = error!(SUCCESSFUL_COMPLETION, "extension \"{name}\" is built in, skipping");
    Some(Ok(skipped(p, tag.to_owned(), notice)))
}

fn create(p: &mut Parser) -> Result<Ddl> {
    let (if_not_exists, name) = (p.eat("if not exists"), p.identifier()?);
    let (mut schema, mut version, mut cascade) = (None, None, false);
    p.eat("with");
    loop {
        let is_repeated = if p.eat("schema") {
            schema.replace(p.identifier()?).is_some()
        } else if p.eat("version") {
            version.replace(version_name(p)?).is_some()
        } else if p.eat("cascade") {
            // No extension requires another, so it has nothing to create.
            std::mem::replace(&mut cascade, true)
        } else if p.at("from") {
            return Err(p.unsupported("CREATE EXTENSION ... FROM"));
        } else {
            return Ok(Ddl::CreateExtension(CreateExtension { name, if_not_exists, schema, version }));
        };
        if is_repeated {
            return Err(redundant_options(p));
        }
    }
}

fn alter(p: &mut Parser) -> Result<Ddl> {
    let name = p.identifier()?;
    let change = if p.eat("set schema") {
        ExtensionChange::SetSchema(p.identifier()?)
    } else if p.at("add") || p.at("drop") {
        return Err(p.unsupported("changing the members of an extension"));
    } else {
        p.expect("update")?;
        ExtensionChange::Update(p.after("to", version_name)?)
    };
    Ok(Ddl::AlterExtension { name, change })
}

fn version_name(p: &mut Parser) -> Result<String> {
    if p.at_string() { p.string() } else { p.identifier() }
}
