//! `ALTER SYSTEM`, which sets defaults for every session of the cluster.

use quorate_catalog::{Role, SettingDefault, oids};
use quorate_context::settings::{Definition, Scope, join_values, unrecognized, validate_for_system};
use quorate_context::versions::require_v2;
use quorate_syntax::ddl::SettingChange;
use quorate_values::{Error, Result, bail};

use crate::Draft;

const MAX_SETTINGS: usize = 1000;

pub(super) fn alter(draft: &mut Draft, change: &SettingChange) -> Result<()> {
    require_v2(draft.cx(), "ALTER SYSTEM")?;
    draft.cx().forbid_transaction_block("ALTER SYSTEM")?;
    if !draft.cx().is_superuser() {
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to execute ALTER SYSTEM command");
    }
    let keeper = draft.catalog().role(oids::POSTGRES_ROLE).map(|role| Role::clone(role));
    let mut keeper = keeper.ok_or_else(|| Error::internal("the first superuser is missing"))?;
    let settings = &mut keeper.system_settings;
    match change {
        SettingChange::ResetAll => settings.clear(),
        SettingChange::Reset(name) => {
            if Definition::named(name).is_none() && !name.contains('.') {
                return Err(unrecognized(name));
            }
            settings.retain(|setting| !setting.name.eq_ignore_ascii_case(name));
        }
        SettingChange::Set { name, value } => {
            if Definition::named(name)
                .is_some_and(|known| matches!(known.scope, Scope::Identity | Scope::Transaction))
            {
                bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed");
            }
            let value = join_values(name, value)?;
            let name = validate_for_system(name, &value)?;
            settings.retain(|setting| !setting.name.eq_ignore_ascii_case(&name));
            if settings.len() >= MAX_SETTINGS {
                bail!(PROGRAM_LIMIT_EXCEEDED, "ALTER SYSTEM can keep at most {MAX_SETTINGS} settings");
            }
            settings.push(SettingDefault { database: None, name, value });
        }
        SettingChange::FromCurrent(_) => bail!(SYNTAX_ERROR, "syntax error at or near \"FROM\""),
    }
    draft.put(keeper)
}
