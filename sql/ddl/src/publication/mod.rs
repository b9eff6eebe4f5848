//! The statements that create, change and drop publications. They are kept with their database.

mod members;

use quorate_catalog::{Database, Oid, Operation, Privileges, Publication, Relation};
use quorate_context::versions::require_v2;
use quorate_syntax::ddl::{Options, PublicationChange, PublicationCommand};
use quorate_values::{Result, bail, error};

use crate::draft::{Draft, vanished};
use crate::{if_exists, lookup, options};

const OPERATIONS: [(&str, Operation); 4] = [
    ("insert", Operation::Insert),
    ("update", Operation::Update),
    ("delete", Operation::Delete),
    ("truncate", Operation::Truncate),
];

pub fn plan(draft: &mut Draft, command: &PublicationCommand) -> Result<()> {
    let mut all = publications(draft);
    match command {
        PublicationCommand::Create { name, all_tables, members, options } => {
            require_v2(draft.cx(), "publications")?;
            lookup::require(draft, draft.cx().database(), Privileges::CREATE)?;
            if *all_tables {
                draft.cx().require_superuser("create FOR ALL TABLES publication")?;
            } else if members::has_schema(members) {
                draft.cx().require_superuser("create FOR TABLES IN SCHEMA publication")?;
            }
            check_name_is_free(&all, name)?;
            let mut publication = Publication {
                id: draft.new_oid()?,
                name: name.clone(),
                owner: draft.cx().user(),
                all_tables: *all_tables,
                operations: OPERATIONS.map(|(_, operation)| operation).into(),
                via_root: false,
                tables: Vec::new(),
                schemas: Vec::new(),
                comment: None,
            };
            set_options(&mut publication, options)?;
            members::add(draft, &mut publication, members)?;
            members::check(draft.catalog(), &publication)?;
            all.push(publication);
        }
        PublicationCommand::Alter { name, change } => {
            let place = own_publication(draft, &all, name)?;
            if let PublicationChange::Rename(to) = change {
                check_name_is_free(&all, to)?;
            }
            alter(draft, &mut all[place], change)?;
        }
        PublicationCommand::Drop { names, if_exists } => {
            let mut doomed = Vec::new();
            for name in names {
                let found = own_publication(draft, &all, name);
                doomed
                    .extend(if_exists::unless_missing(draft, *if_exists, found)?.map(|place| all[place].id));
            }
            all.retain(|publication| !doomed.contains(&publication.id));
        }
    }
    replace_all(draft, all)
}

fn alter(draft: &mut Draft, publication: &mut Publication, change: &PublicationChange) -> Result<()> {
    match change {
        PublicationChange::Add(members) => members::add(draft, publication, members)?,
        PublicationChange::Set(members) => {
            (publication.tables, publication.schemas) = Default::default();
            members::add(draft, publication, members)?;
        }
        PublicationChange::Drop(members) => return members::remove(draft, publication, members),
        PublicationChange::Options(options) => {
            set_options(publication, options)?;
            return members::check(draft.catalog(), publication).map_err(|cause| {
                let name = &publication.name;
                error!(
                    INVALID_PARAMETER_VALUE,
                    "cannot set parameter \"publish_via_partition_root\" to false for publication \"{name}\""
                )
                .with_detail(&cause.message)
            });
        }
        PublicationChange::Rename(to) => publication.name.clone_from(to),
        PublicationChange::Owner(role) => give(draft, publication, lookup::role_named(draft, role)?)?,
        PublicationChange::Comment(text) => publication.comment.clone_from(text),
    }
    members::check(draft.catalog(), publication)
}

fn set_options(publication: &mut Publication, options: &Options) -> Result<()> {
    for (place, (name, value)) in options.iter().enumerate() {
        match name.as_str() {
            _ if options[..place].iter().any(|(earlier, _)| earlier == name) => {
                bail!(SYNTAX_ERROR, "conflicting or redundant options")
            }
            "publish" => publication.operations = operations(value)?,
            "publish_via_partition_root" => {
                let not_boolean = |_| error!(SYNTAX_ERROR, "{name} requires a Boolean value");
                publication.via_root = options::boolean(name, value).map_err(not_boolean)?;
            }
            _ => bail!(SYNTAX_ERROR, "unrecognized publication parameter: \"{name}\""),
        }
    }
    Ok(())
}

fn operations(list: &str) -> Result<Vec<Operation>> {
    let words = quorate_values::encoding::text::split_identifiers(list, ',');
    let words = words.ok_or_else(|| error!(SYNTAX_ERROR, "invalid list syntax in parameter \"publish\""))?;
    if let Some(word) = words.iter().find(|word| !OPERATIONS.iter().any(|(name, _)| name == word)) {
        bail!(SYNTAX_ERROR, "unrecognized value for publication option \"publish\": \"{word}\"");
    }
    let named = OPERATIONS.into_iter().filter(|(name, _)| words.iter().any(|word| word == name));
    Ok(named.map(|(_, operation)| operation).collect())
}

fn give(draft: &Draft, publication: &mut Publication, owner: Oid) -> Result<()> {
    let (catalog, cx) = (draft.catalog(), draft.cx());
    if owner != publication.owner && !cx.is_superuser() {
        let (heir, database) = (catalog.authority(owner, cx.database()), catalog.object(cx.database()));
        if !catalog.is_member(cx.user(), owner, cx.database()) {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "must be member of role \"{}\"",
                catalog.object(owner).map_or("", |it| it.name())
            );
        } else if let Some(database) = database.filter(|it| !heir.privileges(it).contains(Privileges::CREATE))
        {
            return Err(quorate_context::access::denied(database));
        } else if (publication.all_tables || !publication.schemas.is_empty()) && !heir.superuser {
            let name = &publication.name;
            return Err(error!(
                INSUFFICIENT_PRIVILEGE,
                "permission denied to change owner of publication \"{name}\""
            )
            .with_hint("The owner of a publication of all tables, or of a schema, must be a superuser."));
        }
    }
    publication.owner = owner;
    Ok(())
}

pub fn reassign_owned(draft: &mut Draft, role: Oid, heir: Oid) -> Result<()> {
    let mut all = publications(draft);
    all.iter_mut()
        .filter(|it| it.owner == role)
        .try_for_each(|publication| give(draft, publication, heir))?;
    replace_all(draft, all)
}

pub fn drop_owned(draft: &mut Draft, role: Oid) -> Result<()> {
    let mut all = publications(draft);
    all.retain(|publication| publication.owner != role);
    replace_all(draft, all)
}

/// Fails if a publication names the table, which is about to leave the change stream.
pub fn forbid_unlogging(draft: &Draft, table: &Relation) -> Result<()> {
    if draft.catalog().publications(draft.cx().database()).iter().any(|it| it.listing(table.id).is_some()) {
        let name = &table.name;
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot change table \"{name}\" to unlogged because it is part of a publication"
        )
        .with_detail("Unlogged relations cannot be replicated."));
    }
    Ok(())
}

fn publications(draft: &Draft) -> Vec<Publication> {
    draft.catalog().publications(draft.cx().database()).to_vec()
}

fn replace_all(draft: &mut Draft, mut publications: Vec<Publication>) -> Result<()> {
    let id = draft.cx().database();
    let database = Database::clone(draft.catalog().database(id).ok_or_else(|| vanished(id))?);
    publications.sort_by(|a, b| a.name.cmp(&b.name));
    if database.publications == publications {
        Ok(())
    } else {
        draft.put(Database { publications, ..database })
    }
}

fn check_name_is_free(all: &[Publication], name: &str) -> Result<()> {
    if all.iter().any(|publication| publication.name == name) {
        bail!(DUPLICATE_OBJECT, "publication \"{name}\" already exists");
    }
    Ok(())
}

/// The place of a publication that the user may change.
fn own_publication(draft: &Draft, all: &[Publication], name: &str) -> Result<usize> {
    match all.iter().position(|publication| publication.name == name) {
        Some(place) if draft.authority().acts_as(all[place].owner) => Ok(place),
        Some(_) => bail!(INSUFFICIENT_PRIVILEGE, "must be owner of publication {name}"),
        None => bail!(UNDEFINED_OBJECT, "publication \"{name}\" does not exist"),
    }
}
