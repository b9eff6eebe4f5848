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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Error, SimulatedDisk};

    const FILE: SmallFile = SmallFile { name: "vote", version: 1 };

    #[test]
    fn an_interrupted_write_leaves_the_old_value_or_the_new() {
        for seed in 0..200 {
            let disk = SimulatedDisk::new(seed);
            let folder = || disk.subfolder("raft").unwrap();
            let before = folder();
            FILE.write(&*before, &"old").unwrap();
            disk.fail_after(seed % 7);
            let written = FILE.write(&*before, &"new");
            disk.power_loss();
            assert!(before.list().is_err());
            let found: String = FILE.read(&*folder()).unwrap().unwrap();
            assert!(found == "new" || found == "old" && written.is_err(), "seed {seed}");
        }
    }

    #[test]
    fn tells_missing_from_newer_from_damaged() {
        let disk = SimulatedDisk::new(0);
        assert_eq!(FILE.read::<u8>(&disk), Ok(None));
        SmallFile { version: 2, ..FILE }.write(&disk, &7_u8).unwrap();
        assert!(matches!(FILE.read::<u8>(&disk), Err(Error::NewerFormat { found: 2, supported: 1, .. })));
        disk.flip_bit("vote").unwrap();
        assert!(matches!(FILE.read::<u8>(&disk), Err(Error::Corrupt(_))));
    }
}
