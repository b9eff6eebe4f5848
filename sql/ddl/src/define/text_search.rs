//! Text search configurations and dictionaries.

use quorate_catalog::{Oid, TextSearchKind, TextSearchObject, oids};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{Attribute, TextSearchChange};
use quorate_values::text_search::parser::TOKEN_KINDS;
use quorate_values::text_search::{Configuration, Definition, Mappings, Options, check_options};
use quorate_values::{Error, Extension, Result, bail, error};

use super::attributes::{Attributes, is_among};
use crate::draft::vanished;
use crate::{Draft, lookup};

/// The most dictionaries that one kind of token tries.
const MAX_DICTIONARIES: usize = 100;

pub(super) fn plan(draft: &mut Draft, name: &Name, change: &TextSearchChange) -> Result<()> {
    match change {
        TextSearchChange::CreateConfiguration(written) => {
            create(draft, name, TextSearchKind::Configuration, |draft| configuration(draft, written))
        }
        TextSearchChange::CreateDictionary(written) => {
            create(draft, name, TextSearchKind::Dictionary, |draft| dictionary(draft, written))
        }
        _ => alter(draft, name, change),
    }
}

/// The id of a user's configuration or dictionary. The others are the same in every database, and cannot change.
pub(crate) fn resolve(draft: &Draft, kind: TextSearchKind, name: &Name) -> Result<Oid> {
    let (id, noun) = (draft.binder().text_search(kind, name)?, kind.noun());
    if let Some(extension) = Extension::owning(id) {
        let owner = extension.name;
        bail!(
            DEPENDENT_OBJECTS_STILL_EXIST,
            "cannot change {noun} {name} because extension {owner} requires it"
        );
    } else if id < oids::FIRST_USER {
        let refusal = Error::unsupported(format_args!("changing the built-in {noun} {name}"));
        return Err(refusal.with_hint("Create one of your own, and change that."));
    }
    Ok(id)
}

fn create(
    draft: &mut Draft,
    name: &Name,
    kind: TextSearchKind,
    define: impl FnOnce(&Draft) -> Result<Definition>,
) -> Result<()> {
    let schema = lookup::creation_schema(draft, name)?;
    let definition = define(draft)?;
    let (id, owner, name) = (draft.new_oid()?, draft.cx().user(), name.name.clone());
    if kind.find(draft.catalog(), draft.cx().database(), &[schema], &name).is_some() {
        // PostgreSQL leaves this to its catalog's unique index, and migrations catch that error.
        bail!(UNIQUE_VIOLATION, "{} \"{name}\" already exists", kind.noun());
    }
    draft.put(TextSearchObject { id, schema, name, owner, definition, comment: None })
}

fn configuration(draft: &Draft, written: &[Attribute]) -> Result<Definition> {
    if let Some(Attribute { name, .. }) = written.iter().find(|each| !is_among(each, "parser copy")) {
        bail!(SYNTAX_ERROR, "text search configuration parameter \"{name}\" not recognized");
    }
    let mappings = match (Attributes(written).name("parser")?, Attributes(written).name("copy")?) {
        (Some(_), Some(_)) => bail!(SYNTAX_ERROR, "cannot specify both PARSER and COPY options"),
        (None, None) => bail!(INVALID_OBJECT_DEFINITION, "text search parser is required"),
        (Some(parser), None) => {
            if parser.name != "default" || !draft.binder().schemas(&parser)?.contains(&oids::PG_CATALOG) {
                bail!(UNDEFINED_OBJECT, "text search parser \"{parser}\" does not exist");
            }
            Mappings::new()
        }
        (None, Some(original)) => {
            let original = draft.binder().text_search(TextSearchKind::Configuration, &original)?;
            Configuration::with_oid(original, draft.catalog())?.mappings()
        }
    };
    Ok(Definition::Configuration { mappings })
}

fn dictionary(draft: &Draft, written: &[Attribute]) -> Result<Definition> {
    let Some(template) = Attributes(written).name("template")? else {
        bail!(INVALID_OBJECT_DEFINITION, "text search template is required")
    };
    let template = draft.binder().text_search(TextSearchKind::Template, &template)?;
    let options = written.iter().filter(|each| each.name != "template").map(option).collect::<Result<_>>()?;
    check_options(template, &options).map(|()| Definition::Dictionary { template, options })
}

fn option(written: &Attribute) -> Result<(String, String)> {
    let value = Attributes(std::slice::from_ref(written)).text(&written.name)?;
    Ok((written.name.clone(), value.unwrap_or_default()))
}

fn alter(draft: &mut Draft, name: &Name, change: &TextSearchChange) -> Result<()> {
    let is_dictionary = matches!(change, TextSearchChange::Options(_));
    let kind = if is_dictionary { TextSearchKind::Dictionary } else { TextSearchKind::Configuration };
    let id = resolve(draft, kind, name)?;
    lookup::require_owner(draft, id)?;
    let mut object =
        TextSearchObject::clone(draft.catalog().text_search_object(id).ok_or_else(|| vanished(id))?);
    match (&mut object.definition, change) {
        (Definition::Dictionary { template, options }, TextSearchChange::Options(written)) => {
            set_options(options, written)?;
            check_options(*template, options)?;
        }
        (Definition::Configuration { mappings }, _) => change_mappings(draft, mappings, change)?,
        _ => return Err(vanished(id)),
    }
    draft.put(object)
}

fn set_options(options: &mut Options, written: &[Attribute]) -> Result<()> {
    for each in written {
        options.retain(|(name, _)| *name != each.name);
        if each.value.is_some() {
            options.push(option(each)?);
        }
    }
    Ok(())
}

/// The number of each kind of token that is named, once each.
fn token_kinds(names: &[String]) -> Result<Vec<(u8, &str)>> {
    let mut kinds: Vec<(u8, &str)> = Vec::new();
    for name in names {
        let Some(&(kind, ..)) = TOKEN_KINDS.iter().find(|(_, alias, _)| *alias == name.as_str()) else {
            bail!(INVALID_PARAMETER_VALUE, "token type \"{name}\" does not exist")
        };
        if kinds.iter().all(|known| known.0 != kind as u8) {
            kinds.push((kind as u8, name));
        }
    }
    Ok(kinds)
}

fn change_mappings(draft: &mut Draft, mappings: &mut Mappings, change: &TextSearchChange) -> Result<()> {
    let named = |draft: &Draft, name: &Name| draft.binder().text_search(TextSearchKind::Dictionary, name);
    match change {
        TextSearchChange::Map { tokens, dictionaries, replaces } => {
            let kinds = token_kinds(tokens)?;
            if dictionaries.len() > MAX_DICTIONARIES {
                bail!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "a token type can have at most {MAX_DICTIONARIES} dictionaries"
                );
            }
            let ids = dictionaries.iter().map(|name| named(draft, name)).collect::<Result<Vec<_>>>()?;
            for (kind, name) in kinds {
                if mappings.insert(kind, ids.clone()).is_some() && !replaces {
                    bail!(UNIQUE_VIOLATION, "mapping for token type \"{name}\" already exists");
                }
            }
        }
        TextSearchChange::Replace { tokens, old, new } => {
            let (kinds, old, new) = (token_kinds(tokens)?, named(draft, old)?, named(draft, new)?);
            for (kind, ids) in mappings {
                if kinds.is_empty() || kinds.iter().any(|named| named.0 == *kind) {
                    ids.iter_mut().filter(|id| **id == old).for_each(|id| *id = new);
                }
            }
        }
        TextSearchChange::Unmap { tokens, if_exists } => {
            for (kind, name) in token_kinds(tokens)? {
                let missing = format!("mapping for token type \"{name}\" does not exist");
                match mappings.remove(&kind) {
                    Some(_) => {}
                    None if *if_exists => draft.messages_mut().notice(format!("{missing}, skipping")),
                    None => return Err(error!(UNDEFINED_OBJECT, "{missing}")),
                }
            }
        }
        _ => {}
    }
    Ok(())
}
