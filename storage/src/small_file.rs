//! Small files that are replaced whole: after a crash they hold the old value or the new one.
//!
//! Each holds its value twice, so that damage to one half loses nothing. The halves share no page, since a bad
//! sector makes a whole page unreadable. A file with one is read too.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::disk::{PAGE_BYTES, Readable};
use crate::{Disk, Error, Result, envelope};

/// The name and current format version of a checksummed file holding one value.
#[derive(Clone, Copy, Debug)]
pub struct SmallFile<'a> {
    pub name: &'a str,
    pub version: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Soundness {
    Missing,
    Whole,
    /// The value can be read. Writing it again mends the file.
    HalfDamaged,
    Unreadable,
}

/// The part of a file that passes its checksum.
fn intact_part(contents: &[u8]) -> Option<&[u8]> {
    let (first, second) = contents.split_at(contents.len() / 2);
    [contents, first, second].into_iter().find(|part| envelope::is_intact(part))
}

impl SmallFile<'_> {
    /// Durably replaces the value. Writes of one name must not run concurrently.
    pub fn write<T: Serialize>(&self, disk: &dyn Disk, value: &T) -> Result<()> {
        let draft = format!("{}.new", self.name);
        let file = disk.create(&draft)?;
        file.write_at(0, &envelope::seal_padded(self.version, value, PAGE_BYTES).repeat(2))?;
        file.sync()?;
        disk.rename(&draft, self.name)?;
        disk.sync()
    }

    /// Returns the value, or `None` if it was never written. A value returned is durable, even if its
    /// writer died before finishing.
    pub fn read<T: DeserializeOwned>(&self, disk: &dyn Disk) -> Result<Option<T>> {
        let Some(file) = disk.open(self.name)? else { return Ok(None) };
        disk.sync()?;
        let contents = Readable::of(&*file)?.bytes;
        let damaged = || Error::Corrupt(format!("{} fails its checksum", self.name));
        envelope::open(self.name, self.version, intact_part(&contents).ok_or_else(damaged)?).map(Some)
    }

    /// Checks the file against its checksums. It may be called while the file is being replaced.
    pub fn verify(&self, disk: &dyn Disk) -> Result<Soundness> {
        let contents =
            match disk.open(self.name).and_then(|file| file.map(|it| Readable::of(&*it)).transpose()) {
                Ok(Some(contents)) => contents.bytes,
                Ok(None) => return Ok(Soundness::Missing),
                Err(Error::Corrupt(_)) => return Ok(Soundness::Unreadable),
                Err(error) => return Err(error),
            };
        Ok(match intact_part(&contents) {
            Some(part) if *contents == *part || contents == part.repeat(2) => Soundness::Whole,
            Some(_) => Soundness::HalfDamaged,
            None => Soundness::Unreadable,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SimulatedDisk;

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
        disk.open("vote").unwrap().unwrap().set_size(5).unwrap();
        assert!(matches!(FILE.read::<u8>(&disk), Err(Error::Corrupt(_))));
        assert_eq!(FILE.verify(&disk), Ok(Soundness::Unreadable));
    }

    #[test]
    fn a_flipped_bit_or_a_bad_sector_is_noticed_and_loses_nothing() {
        for seed in 0..100 {
            let disk = SimulatedDisk::new(seed);
            FILE.write(&disk, &7_u8).unwrap();
            assert_eq!(FILE.verify(&disk), Ok(Soundness::Whole));
            if seed % 2 == 0 { disk.flip_bit("vote") } else { disk.spoil_page("vote") }.unwrap();
            assert_eq!((FILE.read(&disk), FILE.verify(&disk)), (Ok(Some(7_u8)), Ok(Soundness::HalfDamaged)));
        }
    }

    #[test]
    fn a_file_that_holds_its_value_once_is_whole() {
        let disk = SimulatedDisk::new(0);
        disk.create("vote").unwrap().write_at(0, &envelope::seal(1, &7_u8)).unwrap();
        assert_eq!((FILE.read(&disk), FILE.verify(&disk)), (Ok(Some(7_u8)), Ok(Soundness::Whole)));
    }
}
