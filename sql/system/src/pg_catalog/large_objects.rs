//! The relations that show large objects. The binder reads their rows from the tables that hold those.

use quorate_context::Context;
use quorate_context::schema::computed::{Cell, ComputedRelation, computed};
use quorate_execute::large_object::Metadata;
use quorate_values::{Call, Result, Value};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_largeobject_metadata = 2995 {
        oid: OID, lomowner: OID, lomacl: ACLITEM_ARRAY,
    }
};

pub const SECRETS: &[ComputedRelation] = computed! { in PG_CATALOG from Secrets |cx|
    pg_largeobject = 2613 {
        loid: OID, pageno: INT4, data: BYTEA,
    }
};

/// Stored grants, as `lomacl` shows them.
pub fn acl(cx: &Context, call: &Call) -> Result<Value> {
    Ok(crate::acl::grant_items(cx.catalog(), &Metadata::decode_grants(call.array(0)?)).cell())
}
