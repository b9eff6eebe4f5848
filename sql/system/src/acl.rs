//! Grants as `aclitem` values, such as `alice=r*w/postgres`.

use quorate_catalog::{Acl, Catalog, Grant, Oid, Privileges, oids};
use quorate_context::access::PRIVILEGES;
use quorate_values::{Result, bail, error};

pub(super) fn items(catalog: &Catalog, acl: &Acl) -> Option<Vec<String>> {
    acl.as_deref().map(|grants| grant_items(catalog, grants))
}

pub(super) fn grant_items(catalog: &Catalog, grants: &[Grant]) -> Vec<String> {
    grants.iter().map(|grant| item(catalog, grant)).collect()
}

fn item(catalog: &Catalog, grant: &Grant) -> String {
    let mut text = role_text(catalog, grant.grantee) + "=";
    for known in PRIVILEGES.iter().filter(|known| grant.privileges.contains(known.privilege)) {
        text.push(known.letter);
        text.extend(grant.grantable.contains(known.privilege).then_some('*'));
    }
    text + "/" + &role_text(catalog, grant.grantor)
}

fn role_text(catalog: &Catalog, id: Oid) -> String {
    match catalog.role(id).map(|role| &role.name) {
        None if id == oids::PUBLIC_ROLE => String::new(),
        None => id.to_string(),
        Some(name) if name.chars().all(is_bare) => name.clone(),
        Some(name) => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

fn is_bare(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

pub(super) fn parse_item(catalog: &Catalog, text: &str) -> Result<Grant> {
    let (grantee, rest) = leading_role(catalog, text.trim())?;
    let Some(rest) = rest.strip_prefix('=') else { bail!(INVALID_TEXT_REPRESENTATION, "missing \"=\" sign") };
    let (letters, grantor) = match rest.split_once('/') {
        Some((letters, grantor)) => (letters, leading_role(catalog, grantor)?.0),
        None => (rest, oids::POSTGRES_ROLE),
    };
    let (mut grant, mut last) = (Grant::new(grantee, grantor, Privileges::NONE), Privileges::NONE);
    for letter in letters.chars() {
        match PRIVILEGES.iter().find(|known| known.letter == letter) {
            Some(known) => last = known.privilege,
            None if letter == '*' => grant.grantable = grant.grantable | last,
            None => {
                bail!(INVALID_TEXT_REPRESENTATION, "invalid mode character: must be one of \"arwdDxtXUCTc\"")
            }
        }
        grant.privileges = grant.privileges | last;
    }
    Ok(grant)
}

fn leading_role<'t>(catalog: &Catalog, text: &'t str) -> Result<(Oid, &'t str)> {
    let mut is_quoted = false;
    let ends = |character: char| {
        is_quoted ^= character == '"';
        !is_quoted && character != '"' && !is_bare(character)
    };
    let (written, rest) = text.split_at(text.find(ends).unwrap_or(text.len()));
    let unquoted = written.strip_prefix('"').and_then(|inside| inside.strip_suffix('"'));
    let name = unquoted.map_or(written.to_owned(), |inside| inside.replace("\"\"", "\""));
    if name.is_empty() {
        return Ok((oids::PUBLIC_ROLE, rest));
    }
    let role = catalog
        .role_named(&name)
        .ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))?;
    Ok((role.id, rest))
}

#[cfg(test)]
mod tests {
    use quorate_catalog::Role;

    use super::*;

    #[test]
    fn items_read_back_whatever_the_names() {
        let mut catalog = Catalog::default();
        for (id, name) in [(20_000, "plain"), (20_001, "odd \"one\"=/")] {
            catalog.put(Role { id, name: name.to_owned(), ..Role::default() }.into());
        }
        let privileges = Privileges::SELECT | Privileges::UPDATE;
        let cases = [
            (oids::PUBLIC_ROLE, 20_000, "=r*w/plain"),
            (20_001, 20_000, r#""odd ""one""=/"=r*w/plain"#),
            (20_000, 20_001, r#"plain=r*w/"odd ""one""=/""#),
        ];
        for (grantee, grantor, text) in cases {
            let grant = Grant { grantee, grantor, privileges, grantable: Privileges::SELECT };
            assert_eq!(item(&catalog, &grant), text);
            assert_eq!(parse_item(&catalog, text).unwrap(), grant);
        }
    }
}
