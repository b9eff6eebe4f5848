//! The catalogs of features that Quorate lacks. They are empty, and exist because clients read them.

use quorate_context::schema::computed::{ComputedRelation, computed};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_foreign_server = 1417 {
        oid: OID, srvname: NAME, srvowner: OID, srvfdw: OID, srvtype: TEXT, srvversion: TEXT,
        srvacl: ACLITEM_ARRAY, srvoptions: TEXT_ARRAY,
    }
    pg_user_mapping = 1418 {
        oid: OID, umuser: OID, umserver: OID, umoptions: TEXT_ARRAY,
    }
    pg_foreign_data_wrapper = 2328 {
        oid: OID, fdwname: NAME, fdwowner: OID, fdwhandler: OID, fdwvalidator: OID, fdwacl: ACLITEM_ARRAY,
        fdwoptions: TEXT_ARRAY,
    }
    pg_foreign_table = 3118 {
        ftrelid: OID, ftserver: OID, ftoptions: TEXT_ARRAY,
    }
    pg_amop = 2602 {
        oid: OID, amopfamily: OID, amoplefttype: OID, amoprighttype: OID, amopstrategy: INT2,
        amoppurpose: CHAR, amopopr: OID, amopmethod: OID, amopsortfamily: OID,
    }
    pg_amproc = 2603 {
        oid: OID, amprocfamily: OID, amproclefttype: OID, amprocrighttype: OID, amprocnum: INT2,
        amproc: REGPROC,
    }
    pg_conversion = 2607 {
        oid: OID, conname: NAME, connamespace: OID, conowner: OID, conforencoding: INT4,
        contoencoding: INT4, conproc: REGPROC, condefault: BOOL,
    }
    pg_rules = 12023 {
        schemaname: NAME, tablename: NAME, rulename: NAME, definition: TEXT,
    }
    pg_transform = 3576 {
        oid: OID, trftype: OID, trflang: OID, trffromsql: REGPROC, trftosql: REGPROC,
    }
    pg_seclabel = 3596 {
        objoid: OID, classoid: OID, objsubid: INT4, provider: TEXT, label: TEXT,
    }
    pg_shseclabel = 3592 {
        objoid: OID, classoid: OID, provider: TEXT, label: TEXT,
    }
    pg_seclabels = 12099 {
        objoid: OID, classoid: OID, objsubid: INT4, objtype: TEXT, objnamespace: OID, objname: TEXT,
        provider: TEXT, label: TEXT,
    }
    pg_parameter_acl = 6243 {
        oid: OID, parname: TEXT, paracl: ACLITEM_ARRAY,
    }
    pg_user_mappings = 12327 {
        umid: OID, srvid: OID, srvname: NAME, umuser: OID, usename: NAME, umoptions: TEXT_ARRAY,
    }
};
