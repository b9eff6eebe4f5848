//! Roles and privileges.

use std::ops::{BitAnd, BitOr, Sub};

use serde::{Deserialize, Serialize};

use crate::Oid;

/// A user or a group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Role {
    pub id: Oid,
    pub name: String,
    pub superuser: bool,
    pub inherit: bool,
    pub create_role: bool,
    pub create_database: bool,
    pub login: bool,
    pub replication: bool,
    pub bypass_row_security: bool,
    pub connection_limit: Option<u32>,
    /// A SCRAM verifier in PostgreSQL's text form, never the password itself.
    pub verifier: Option<String>,
    /// When the password expires, as a `timestamptz` in microseconds.
    pub valid_until: Option<i64>,
    pub member_of: Vec<Membership>,
    pub settings: Vec<crate::SettingDefault>,
    /// Those of `ALTER SYSTEM`, which the first superuser keeps, since it cannot be dropped.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub system_settings: Vec<crate::SettingDefault>,
    pub comment: Option<String>,
}

/// One role's direct membership in another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Membership {
    pub role: Oid,
    pub grantor: Oid,
    pub admin: bool,
}

/// A set of privileges, with PostgreSQL's bit values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Privileges(pub u32);

impl Privileges {
    pub const NONE: Self = Self(0);
    pub const INSERT: Self = Self(1);
    pub const SELECT: Self = Self(1 << 1);
    pub const UPDATE: Self = Self(1 << 2);
    pub const DELETE: Self = Self(1 << 3);
    pub const TRUNCATE: Self = Self(1 << 4);
    pub const REFERENCES: Self = Self(1 << 5);
    pub const TRIGGER: Self = Self(1 << 6);
    pub const EXECUTE: Self = Self(1 << 7);
    pub const USAGE: Self = Self(1 << 8);
    pub const CREATE: Self = Self(1 << 9);
    pub const TEMPORARY: Self = Self(1 << 10);
    pub const CONNECT: Self = Self(1 << 11);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Privileges {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// What one role has granted to another on one object.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    pub grantee: Oid,
    pub grantor: Oid,
    pub privileges: Privileges,
    /// The part of `privileges` that the grantee may pass on.
    pub grantable: Privileges,
}

impl Grant {
    /// A grant that cannot be passed on.
    pub fn new(grantee: Oid, grantor: Oid, privileges: Privileges) -> Self {
        Self { grantee, grantor, privileges, grantable: Privileges::NONE }
    }

    /// Merges it into a list, which keeps one entry for each grantee and grantor.
    pub fn add_to(&self, grants: &mut Vec<Grant>) {
        match grants.iter_mut().find(|known| (known.grantee, known.grantor) == (self.grantee, self.grantor)) {
            Some(known) => {
                known.privileges = known.privileges | self.privileges;
                known.grantable = known.grantable | self.grantable;
            }
            None => grants.push(self.clone()),
        }
    }
}

/// An object's grants. `None` until the first GRANT or REVOKE: the defaults of its kind apply.
pub type Acl = Option<Vec<Grant>>;

/// The grants that a role's new objects start with (ALTER DEFAULT PRIVILEGES).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DefaultPrivileges {
    pub id: Oid,
    pub role: Oid,
    pub schema: Option<Oid>,
    /// The kind of object, as in `pg_default_acl.defaclobjtype`.
    pub object_kind: char,
    pub grants: Vec<Grant>,
}
