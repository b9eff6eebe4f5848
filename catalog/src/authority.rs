//! What a role may do, by PostgreSQL 15's rules for membership, ownership and grants.

use std::borrow::Cow;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Acl, Catalog, Column, Grant, Object, Oid, Privileges, Relation, RelationKind, Role, oids};

/// The kinds of object that differ in which privileges they have and start with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Securable {
    Table,
    Column,
    Sequence,
    Function,
    Type,
    Schema,
    Database,
    LargeObject,
}

impl Securable {
    /// What `ALL PRIVILEGES` stands for.
    pub fn all(self) -> Privileges {
        use Privileges as P;
        match self {
            Self::Table => Self::Column.all() | P::DELETE | P::TRUNCATE | P::TRIGGER,
            Self::Column => P::INSERT | P::SELECT | P::UPDATE | P::REFERENCES,
            Self::Sequence => P::SELECT | P::UPDATE | P::USAGE,
            Self::LargeObject => P::SELECT | P::UPDATE,
            Self::Function => P::EXECUTE,
            Self::Type => P::USAGE,
            Self::Schema => P::USAGE | P::CREATE,
            Self::Database => P::CREATE | P::TEMPORARY | P::CONNECT,
        }
    }

    /// The grants of an object on which nothing was ever granted or revoked.
    pub fn default_grants(self, owner: Oid) -> Vec<Grant> {
        let (everyone, own) = match self {
            Self::Column => (Privileges::NONE, Privileges::NONE),
            Self::Function | Self::Type => (self.all(), self.all()),
            Self::Database => (Privileges::TEMPORARY | Privileges::CONNECT, self.all()),
            Self::Table | Self::Sequence | Self::Schema | Self::LargeObject => (Privileges::NONE, self.all()),
        };
        let shares = [(oids::PUBLIC_ROLE, everyone), (owner, own)].into_iter();
        let shares = shares.filter(|(_, privileges)| !privileges.is_empty());
        shares.map(|(grantee, privileges)| Grant::new(grantee, owner, privileges)).collect()
    }

    /// The kind's letter in `pg_default_acl.defaclobjtype`, if it can have default privileges.
    pub fn default_privileges_kind(self) -> Option<char> {
        match self {
            Self::Table => Some('r'),
            Self::Sequence => Some('S'),
            Self::Function => Some('f'),
            Self::Type => Some('T'),
            Self::Schema => Some('n'),
            Self::Column | Self::Database | Self::LargeObject => None,
        }
    }
}

impl Relation {
    pub fn securable(&self) -> Securable {
        match self.kind {
            RelationKind::Sequence => Securable::Sequence,
            RelationKind::CompositeType => Securable::Type,
            _ => Securable::Table,
        }
    }
}

impl Object {
    /// The object's kind, owner and stored grants. Not every kind has grants.
    pub fn protection(&self) -> Option<(Securable, Oid, &Acl)> {
        Some(match self {
            Self::Role(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::Statistics(_)
            | Self::TextSearch(_)
            | Self::Collation(_) => {
                return None;
            }
            Self::Database(database) => (Securable::Database, database.owner, &database.acl),
            Self::Schema(schema) => (Securable::Schema, schema.owner, &schema.acl),
            Self::Relation(relation) => (relation.securable(), relation.owner, &relation.acl),
            Self::Type(ty) => (Securable::Type, ty.owner, &ty.acl),
            Self::Function(function) => (Securable::Function, function.owner, &function.acl),
        })
    }

    pub fn set_acl(&mut self, acl: Acl) {
        match self {
            Self::Role(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::Statistics(_)
            | Self::TextSearch(_)
            | Self::Collation(_) => {}
            Self::Database(database) => Arc::make_mut(database).acl = acl,
            Self::Schema(schema) => Arc::make_mut(schema).acl = acl,
            Self::Relation(relation) => Arc::make_mut(relation).acl = acl,
            Self::Type(ty) => Arc::make_mut(ty).acl = acl,
            Self::Function(function) => Arc::make_mut(function).acl = acl,
        }
    }

    /// The grants in force on it.
    pub fn grants(&self) -> Cow<'_, [Grant]> {
        match self.protection() {
            Some((_, _, Some(grants))) => Cow::Borrowed(grants),
            Some((kind, owner, None)) => Cow::Owned(kind.default_grants(owner)),
            None => Cow::Borrowed(&[]),
        }
    }
}

/// One role, with the roles whose privileges it has in one database.
#[derive(Clone, Debug)]
pub struct Authority {
    pub superuser: bool,
    /// The role itself comes first.
    roles: SmallVec<[Oid; 4]>,
}

impl Catalog {
    pub fn authority(&self, role: Oid, database: Oid) -> Authority {
        let superuser = self.role(role).is_some_and(|role| role.superuser);
        Authority { superuser, roles: self.groups(role, database, |role| role.inherit) }
    }

    /// Whether a role may look names up in a schema.
    pub fn may_search(&self, role: Oid, schema: Oid, database: Oid) -> bool {
        let privileges = self.object(schema).map(|schema| self.authority(role, database).privileges(schema));
        privileges.is_some_and(|privileges| privileges.contains(Privileges::USAGE))
    }

    /// Whether `member` belongs to `group`, directly or not, and whether or not it inherits.
    pub fn is_member(&self, member: Oid, group: Oid, database: Oid) -> bool {
        self.groups(member, database, |_| true).contains(&group)
    }

    /// Whether `member`, or a role that it belongs to, was granted `group` WITH ADMIN OPTION.
    pub fn administers(&self, member: Oid, group: Oid, database: Oid) -> bool {
        let groups = self.groups(member, database, |_| true);
        let mut memberships = groups.iter().filter_map(|id| self.role(*id)).flat_map(|role| &role.member_of);
        memberships.any(|membership| membership.role == group && membership.admin)
    }

    fn groups(&self, role: Oid, database: Oid, follows: impl Fn(&Role) -> bool) -> SmallVec<[Oid; 4]> {
        let database_owner = self.database(database).map(|database| database.owner);
        let mut found: SmallVec<[Oid; 4]> = SmallVec::from_slice(&[role]);
        let mut next = 0;
        while let Some(&id) = found.get(next) {
            next += 1;
            let Some(member) = self.role(id).filter(|member| follows(member)) else { continue };
            let implied = (database_owner == Some(id)).then_some(oids::DATABASE_OWNER_ROLE);
            let known = found.len();
            for group in member.member_of.iter().map(|membership| membership.role).chain(implied) {
                if !found.contains(&group) {
                    found.push(group);
                }
            }
            // The order decides in whose name a member grants.
            found[known..].sort_unstable();
        }
        found
    }

    /// The grants that a new object starts with, after ALTER DEFAULT PRIVILEGES.
    pub fn initial_acl(&self, kind: Securable, owner: Oid, database: Oid, schema: Option<Oid>) -> Acl {
        let letter = kind.default_privileges_kind()?;
        let defaults = &self.database(database)?.default_privileges;
        let set_for = |schema| {
            defaults.iter().find(|set| (set.role, set.schema, set.object_kind) == (owner, schema, letter))
        };
        let usual = kind.default_grants(owner);
        let mut grants = set_for(None).map_or(&usual, |set| &set.grants).clone();
        for grant in schema.and_then(|schema| set_for(Some(schema))).into_iter().flat_map(|set| &set.grants) {
            grant.add_to(&mut grants);
        }
        grants.sort_by_key(|grant| (grant.grantee, grant.grantor));
        (grants != usual).then_some(grants)
    }
}

impl Authority {
    pub fn role(&self) -> Oid {
        self.roles[0]
    }

    /// The role and those that it inherits from, nearest first.
    pub fn roles(&self) -> &[Oid] {
        &self.roles
    }

    /// Whether it has the privileges of `role`, and so owns what `role` owns.
    pub fn acts_as(&self, role: Oid) -> bool {
        self.superuser || self.roles.contains(&role)
    }

    /// What it may do with the whole of an object.
    pub fn privileges(&self, object: &Object) -> Privileges {
        let Some((kind, ..)) = object.protection() else { return Privileges::NONE };
        if self.superuser {
            return kind.all();
        }
        let held = self.among(&object.grants(), |grant| grant.privileges);
        (held | self.implied(kind, object)) & kind.all()
    }

    /// What the predefined roles give on every object of a kind.
    fn implied(&self, kind: Securable, object: &Object) -> Privileges {
        use Privileges as P;
        let given = |role, privileges| if self.acts_as(role) { privileges } else { P::NONE };
        let (reader, writer) = (oids::READ_ALL_DATA_ROLE, oids::WRITE_ALL_DATA_ROLE);
        match (kind, object) {
            (_, Object::Schema(schema)) if schema.name == crate::Schema::LARGE_OBJECTS => P::NONE,
            (Securable::Schema, _) => given(reader, P::USAGE) | given(writer, P::USAGE),
            (_, Object::Relation(relation)) if relation.kind == RelationKind::Computed => {
                if relation.acl.is_none() { P::SELECT } else { given(reader, P::SELECT) }
            }
            (Securable::Table | Securable::Sequence, _) => {
                given(reader, P::SELECT) | given(writer, P::INSERT | P::UPDATE | P::DELETE)
            }
            _ => P::NONE,
        }
    }

    /// What it was granted on a column, apart from what it may do with the whole table.
    pub fn column_privileges(&self, column: &Column) -> Privileges {
        self.among(column.acl.as_deref().unwrap_or_default(), |grant| grant.privileges)
    }

    /// What a list of grants gives it.
    pub fn granted(&self, kind: Securable, grants: &[Grant]) -> Privileges {
        if self.superuser { kind.all() } else { self.among(grants, |grant| grant.privileges) }
    }

    /// What it may pass on, given an object's grants. An owner may pass on everything.
    pub fn grantable(&self, kind: Securable, owner: Oid, grants: &[Grant]) -> Privileges {
        if self.acts_as(owner) { kind.all() } else { self.among(grants, |grant| grant.grantable) }
    }

    fn among(&self, grants: &[Grant], part: impl Fn(&Grant) -> Privileges) -> Privileges {
        let applies =
            |grant: &&Grant| grant.grantee == oids::PUBLIC_ROLE || self.roles.contains(&grant.grantee);
        grants.iter().filter(applies).fold(Privileges::NONE, |sum, grant| sum | part(grant))
    }
}

/// The roles that every cluster has. They are not stored, and cannot be changed.
pub fn predefined_roles() -> impl Iterator<Item = Role> {
    let roles: [(Oid, &str, &[Oid]); 7] = [
        (oids::DATABASE_OWNER_ROLE, "pg_database_owner", &[]),
        (oids::READ_ALL_DATA_ROLE, "pg_read_all_data", &[]),
        (oids::WRITE_ALL_DATA_ROLE, "pg_write_all_data", &[]),
        (oids::MONITOR_ROLE, "pg_monitor", &[oids::READ_ALL_SETTINGS_ROLE, oids::READ_ALL_STATS_ROLE]),
        (oids::READ_ALL_SETTINGS_ROLE, "pg_read_all_settings", &[]),
        (oids::READ_ALL_STATS_ROLE, "pg_read_all_stats", &[]),
        (oids::SIGNAL_BACKEND_ROLE, "pg_signal_backend", &[]),
    ];
    roles.into_iter().map(|(id, name, groups)| {
        let membership = |&role| crate::Membership { role, grantor: oids::POSTGRES_ROLE, admin: false };
        let member_of = groups.iter().map(membership).collect();
        Role { id, name: name.to_owned(), inherit: true, member_of, ..Role::default() }
    })
}
