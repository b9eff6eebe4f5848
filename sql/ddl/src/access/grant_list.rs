//! Changes to one list of grants, by PostgreSQL's rules. A grant option counts whether a role has it itself or inherits
//! it. A column's list stands alone: the options on its table do not count in it.

use quorate_catalog::{Grant, Oid, Privileges, Securable};
use quorate_values::{Result, bail, error};

use crate::Draft;

/// What one statement does, with its roles looked up.
pub(crate) struct Change {
    pub is_grant: bool,
    pub grantees: Vec<Oid>,
    /// Grants the option too, or revokes only the option.
    pub option: bool,
    pub cascade: bool,
}

/// The grants on one object or column.
pub(crate) struct GrantList<'a, 'd> {
    pub draft: &'a Draft<'d>,
    pub kind: Securable,
    pub owner: Oid,
    pub grants: &'a mut Vec<Grant>,
}

impl GrantList<'_, '_> {
    pub fn apply(&mut self, change: &Change, privileges: Privileges, grantor: Oid) -> Result<()> {
        let options = if change.option { privileges } else { Privileges::NONE };
        for &grantee in &change.grantees {
            if change.is_grant {
                let grant = Grant { grantee, grantor, privileges, grantable: options };
                self.check_not_circular(&grant)?;
                grant.add_to(self.grants);
                self.grants.retain(|grant| !grant.privileges.is_empty());
            } else {
                let revoked =
                    Grant { grantee, grantor, privileges: privileges - options, grantable: privileges };
                self.revoke(revoked, change.cascade)?;
            }
        }
        Ok(())
    }

    /// Takes away the grants that `is_wanted` picks, with all that rests on them.
    pub fn revoke_where(&mut self, is_wanted: impl Fn(&Grant) -> bool) -> Result<()> {
        while let Some(grant) = self.grants.iter().find(|grant| is_wanted(grant)).cloned() {
            self.revoke(grant, true)?;
        }
        Ok(())
    }

    fn options_held(&self, role: Oid) -> Privileges {
        let authority = self.draft.catalog().authority(role, self.draft.cx().database());
        authority.grantable(self.kind, self.owner, self.grants)
    }

    fn revoke(&mut self, revoked: Grant, cascade: bool) -> Result<()> {
        quorate_fiber::check_stack()?;
        let (role, mut lost) = (revoked.grantee, Privileges::NONE);
        if let Some(grant) =
            self.grants.iter_mut().find(|it| (it.grantee, it.grantor) == (role, revoked.grantor))
        {
            lost = grant.grantable & revoked.grantable;
            (grant.privileges, grant.grantable) =
                (grant.privileges - revoked.privileges, grant.grantable - lost);
        }
        self.grants.retain(|grant| !grant.privileges.is_empty());
        let lost = lost - self.options_held(role);
        let rests_on_it = |grant: &&Grant| grant.grantor == role && !(grant.privileges & lost).is_empty();
        while let Some(grantee) = self.grants.iter().find(rests_on_it).map(|grant| grant.grantee) {
            if !cascade {
                return Err(error!(DEPENDENT_OBJECTS_STILL_EXIST, "dependent privileges exist")
                    .with_hint("Use CASCADE to revoke them too."));
            }
            self.revoke(Grant { grantee, grantor: role, privileges: lost, grantable: lost }, true)?;
        }
        Ok(())
    }

    /// Fails unless the grantor would keep the options that it gives, were the grantee to lose all of its own.
    fn check_not_circular(&self, grant: &Grant) -> Result<()> {
        if grant.grantable.is_empty() || grant.grantor == self.owner {
            return Ok(());
        }
        let mut grants = self.grants.clone();
        let mut rest =
            GrantList { draft: self.draft, kind: self.kind, owner: self.owner, grants: &mut grants };
        rest.revoke_where(|other| other.grantee == grant.grantee && !other.grantable.is_empty())?;
        if !rest.options_held(grant.grantor).contains(grant.grantable) {
            bail!(INVALID_GRANT_OPERATION, "grant options cannot be granted back to your own grantor");
        }
        Ok(())
    }
}

/// The role in whose name the user grants or revokes, and which of the `wanted` privileges it may pass on. That is the
/// nearest of the user's roles that may pass on most of them.
pub(crate) fn best_grantor(
    draft: &Draft,
    owner: Oid,
    grants: &[Grant],
    wanted: Privileges,
) -> (Oid, Privileges) {
    let authority = draft.authority();
    if authority.superuser {
        return (owner, wanted);
    }
    let allowed = |role: Oid| {
        let own = grants.iter().filter(|grant| grant.grantee == role);
        if role == owner { wanted } else { own.fold(Privileges::NONE, |sum, it| sum | it.grantable) & wanted }
    };
    let candidates = authority.roles().iter().rev().map(|role| (*role, allowed(*role)));
    candidates
        .max_by_key(|(_, allowed)| allowed.0.count_ones())
        .unwrap_or((authority.role(), Privileges::NONE))
}
