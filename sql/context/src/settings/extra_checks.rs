//! The values of `plpgsql.extra_warnings` and `plpgsql.extra_errors`.

use quorate_values::Result;

use super::value::invalid;

#[derive(Clone, Copy)]
pub enum ExtraCheck {
    ShadowedVariables,
    TooManyRows,
    StrictMultiAssignment,
}

/// In the order of [`ExtraCheck`].
const NAMES: [&str; 3] = ["shadowed_variables", "too_many_rows", "strict_multi_assignment"];

#[derive(Clone, Copy, Default)]
pub struct ExtraChecks([bool; NAMES.len()]);

impl ExtraChecks {
    pub(super) fn parse(setting: &str, value: &str) -> Result<Self> {
        let list = value.trim().to_ascii_lowercase();
        let mut checks = Self([list == "all"; NAMES.len()]);
        if !matches!(&*list, "all" | "none" | "") {
            for name in list.split(',') {
                let place = NAMES.iter().position(|known| *known == name.trim());
                checks.0[place.ok_or_else(|| invalid(setting, value))?] = true;
            }
        }
        Ok(checks)
    }

    pub fn has(self, check: ExtraCheck) -> bool {
        self.0[check as usize]
    }
}
