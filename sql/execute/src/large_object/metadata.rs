//! Which large objects there are, with their owners, grants and comments.

use quorate_catalog::{Acl, Authority, Grant, Oid, Privileges, Securable};
use quorate_values::{Array, Result, Value};

use super::{Store, missing};

#[derive(Clone, PartialEq)]
pub struct Metadata {
    pub owner: Oid,
    pub acl: Acl,
}

fn oid(value: &Value) -> Oid {
    value.as_int().unwrap_or_default() as Oid
}

impl Metadata {
    /// Reads the columns `owner` and `grants`.
    pub fn decode(owner: &Value, grants: &Value) -> Self {
        Self { owner: oid(owner), acl: grants.as_array().map(Self::decode_grants) }
    }

    /// A stored grant is four numbers: its grantee, grantor, privileges and options.
    pub fn decode_grants(stored: &Array) -> Vec<Grant> {
        let grant = |[grantee, grantor, privileges, grantable]: &[Value; 4]| Grant {
            grantee: oid(grantee),
            grantor: oid(grantor),
            privileges: Privileges(oid(privileges)),
            grantable: Privileges(oid(grantable)),
        };
        stored.elements().as_chunks::<4>().0.iter().map(grant).collect()
    }

    pub fn encode(&self) -> [Value; 2] {
        let numbers = |grant: &Grant| [grant.grantee, grant.grantor, grant.privileges.0, grant.grantable.0];
        let stored =
            |grants: &Vec<Grant>| grants.iter().flat_map(numbers).map(Value::from).collect::<Array>();
        [self.owner.into(), self.acl.as_ref().map(stored).into()]
    }

    /// The grants in force.
    pub fn grants(&self) -> Vec<Grant> {
        self.acl.clone().unwrap_or_else(|| Securable::LargeObject.default_grants(self.owner))
    }

    pub fn privileges(&self, authority: &Authority) -> Privileges {
        authority.granted(Securable::LargeObject, &self.grants())
    }
}

impl Store<'_> {
    /// Makes an empty object, unless the id is taken.
    pub fn create(&self, id: Oid, owner: Oid) -> Result<bool> {
        let text =
            "INSERT INTO pg_large_objects.metadata VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING oid";
        Ok(self.run(text, vec![id.into(), owner.into()])?.is_some())
    }

    pub fn metadata(&self, id: Oid) -> Result<Metadata> {
        self.find("SELECT owner, grants FROM pg_large_objects.metadata WHERE oid = $1", id)
    }

    /// Keeps others from changing the object until the transaction ends.
    pub fn lock(&self, id: Oid) -> Result<Metadata> {
        self.find("SELECT owner, grants FROM pg_large_objects.metadata WHERE oid = $1 FOR NO KEY UPDATE", id)
    }

    fn find(&self, text: &'static str, id: Oid) -> Result<Metadata> {
        let row = self.run(text, vec![id.into()])?.ok_or_else(|| missing(id))?;
        Ok(Metadata::decode(&row[0], &row[1]))
    }

    pub fn set_metadata(&self, id: Oid, metadata: &Metadata) -> Result<()> {
        let (text, [owner, grants]) = (
            "UPDATE pg_large_objects.metadata SET owner = $2, grants = $3 WHERE oid = $1",
            metadata.encode(),
        );
        self.run(text, vec![id.into(), owner, grants]).map(drop)
    }

    /// Deletes an object that is locked.
    pub fn remove(&self, id: Oid) -> Result<()> {
        let steps = [
            "DELETE FROM pg_large_objects.pages WHERE loid = $1",
            "DELETE FROM pg_large_objects.metadata WHERE oid = $1",
        ];
        steps.into_iter().try_for_each(|text| self.run(text, vec![id.into()]).map(drop))?;
        self.set_comment(id, None)
    }

    /// The first few objects above `after` that a user's role owns, or is in the grants of.
    pub fn tied_to(&self, role: Oid, after: Oid) -> Result<Vec<Oid>> {
        // Such a role's id is greater than any set of privileges.
        let text = "SELECT oid FROM pg_large_objects.metadata \
            WHERE oid > $2 AND (owner = $1 OR $1 = ANY (grants)) ORDER BY oid LIMIT 1000";
        let mut ids = Vec::new();
        self.for_each_row(text, vec![role.into(), after.into()], |row| {
            ids.push(oid(&row[0]));
            Ok(())
        })?;
        Ok(ids)
    }

    /// The comment, or null.
    pub fn comment(&self, id: Oid) -> Result<Value> {
        let row =
            self.run("SELECT description FROM pg_large_objects.comments WHERE oid = $1", vec![id.into()])?;
        Ok(row.and_then(|mut row| row.pop()).into())
    }

    pub fn set_comment(&self, id: Oid, comment: Option<&str>) -> Result<()> {
        let upsert = "INSERT INTO pg_large_objects.comments VALUES ($1, $2) \
            ON CONFLICT (oid) DO UPDATE SET description = excluded.description";
        match comment {
            Some(comment) => self.run(upsert, vec![id.into(), comment.into()]).map(drop),
            None => {
                self.run("DELETE FROM pg_large_objects.comments WHERE oid = $1", vec![id.into()]).map(drop)
            }
        }
    }
}
