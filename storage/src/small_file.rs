//! Small files that are replaced whole: after a crash they hold the old value or the new one.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Disk, Result, envelope};

/// The name and current format version of a checksummed file holding one value.
#[derive(Clone, Copy, Debug)]
pub struct SmallFile<'a> {
    pub name: &'a str,
    pub version: u32,
}

impl SmallFile<'_> {
    /// Durably replaces the value. Writes of one name must not run concurrently.
    pub fn write<T: Serialize>(&self, disk: &dyn Disk, value: &T) -> Result<()> {
        let draft = format!("{}.new", self.name);
        let file = disk.create(&draft)?;
        file.write_at(0, &envelope::seal(self.version, value))?;
        file.sync()?;
        disk.rename(&draft, self.name)?;
        disk.sync()
    }

    /// Returns the value, or `None` if it was never written. A value returned is durable, even if its
    /// writer died before finishing.
    pub fn read<T: DeserializeOwned>(&self, disk: &dyn Disk) -> Result<Option<T>> {
        let Some(file) = disk.open(self.name)? else { return Ok(None) };
        disk.sync()?;
        envelope::open(self.name, self.version, &file.read_all()?).map(Some)
    }
}
