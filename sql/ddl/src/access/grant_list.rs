//! Changes to one list of grants. Every grant that is left traces back to the owner by grant options.

use quorate_catalog::{Grant, Oid, Privileges};
use quorate_values::{Result, error};

/// What one statement does, with its roles looked up.
pub(super) struct Change {
    pub is_grant: bool,
    pub grantees: Vec<Oid>,
    /// Grants the option too, or revokes only the option.
    pub option: bool,
    pub cascade: bool,
}

impl Change {
    /// `outer` holds further grant options: for a column, those of its table.
    pub fn apply(
        &self,
        grants: &mut Vec<Grant>,
        privileges: Privileges,
        grantor: Oid,
        owner: Oid,
        outer: &[Grant],
    ) -> Result<()> {
        let options = if self.option { privileges } else { Privileges::NONE };
        for &grantee in &self.grantees {
            if self.is_grant {
                Grant { grantee, grantor, privileges, grantable: options }.add_to(grants);
                continue;
            }
            for grant in
                grants.iter_mut().filter(|grant| (grant.grantee, grant.grantor) == (grantee, grantor))
            {
                grant.grantable = grant.grantable - privileges;
                grant.privileges = grant.privileges - (privileges - options);
            }
        }
        if remove_unfounded(grants, owner, outer) && !self.cascade {
            return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
                .with_hint("Use CASCADE to revoke them too."));
        }
        Ok(())
    }
}

/// The grant options that were given to this very role.
pub(super) fn options_of<'a>(role: Oid, grants: impl IntoIterator<Item = &'a Grant>) -> Privileges {
    let own = grants.into_iter().filter(|grant| grant.grantee == role);
    own.fold(Privileges::NONE, |sum, grant| sum | grant.grantable)
}

/// Takes away what was granted by roles that may no longer grant it, and tells whether there was any.
pub(super) fn remove_unfounded(grants: &mut Vec<Grant>, owner: Oid, outer: &[Grant]) -> bool {
    grants.retain(|grant| !grant.privileges.is_empty());
    let mut founded: Vec<Grant> =
        grants.iter().map(|grant| Grant::new(grant.grantee, grant.grantor, Privileges::NONE)).collect();
    let mut has_grown = true;
    while std::mem::take(&mut has_grown) {
        for (place, grant) in grants.iter().enumerate() {
            let allowed = match grant.grantor == owner {
                true => grant.privileges,
                false => grant.privileges & options_of(grant.grantor, founded.iter().chain(outer)),
            };
            has_grown |= allowed != founded[place].privileges;
            (founded[place].privileges, founded[place].grantable) = (allowed, grant.grantable & allowed);
        }
    }
    let has_lost = founded != *grants;
    founded.retain(|grant| !grant.privileges.is_empty());
    *grants = founded;
    has_lost
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: Oid = 1;

    fn change(is_grant: bool, grantee: Oid, cascade: bool) -> Change {
        Change { is_grant, grantees: vec![grantee], option: is_grant, cascade }
    }

    /// The owner grants to 2, who grants to 3, who grants back to 2.
    fn circle() -> Vec<Grant> {
        let mut grants = Vec::new();
        for (grantor, grantee) in [(OWNER, 2), (2, 3), (3, 2)] {
            change(true, grantee, false).apply(&mut grants, Privileges::SELECT, grantor, OWNER, &[]).unwrap();
        }
        grants
    }

    #[test]
    fn a_circle_of_grants_does_not_keep_itself_alive() {
        let revoke = |grants: &mut _, cascade| {
            change(false, 2, cascade).apply(grants, Privileges::SELECT, OWNER, OWNER, &[])
        };
        assert_eq!(revoke(&mut circle(), false).unwrap_err().message, "dependent privileges exist");
        let mut grants = circle();
        revoke(&mut grants, true).unwrap();
        assert_eq!(grants, []);
    }

    #[test]
    fn a_second_source_keeps_a_grant() {
        let mut grants = circle();
        change(true, 3, false).apply(&mut grants, Privileges::SELECT, OWNER, OWNER, &[]).unwrap();
        change(false, 2, false).apply(&mut grants, Privileges::SELECT, OWNER, OWNER, &[]).unwrap();
        assert_eq!(options_of(2, &grants), Privileges::SELECT);
    }
}
