//! A seeded in-memory [`Disk`] that fails in every way a real one may.
//!
//! Power loss keeps an arbitrary subset of the unsynced sector writes, size changes and folder changes.
//! The same seed and the same calls give the same result.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use quorate_latch::{Mutex, MutexGuard};

use super::contents::Contents;
use super::{Capacity, Disk, File};
use crate::{Error, Result};

const TOTAL_BYTES: u64 = 1 << 40;

/// The root folder of a simulated disk, and the controls for its faults. Clones share the disk.
///
/// Files and subfolders opened before a crash fail afterwards, as if their process had died. The root
/// stays usable.
#[derive(Clone)]
pub struct SimulatedDisk {
    device: Arc<Mutex<Device>>,
    /// The folder's path: empty for the root, and otherwise ending with a slash.
    prefix: String,
    /// The run in which a subfolder was opened.
    run: Option<u64>,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Clone)]
enum Entry {
    Folder,
    File(Inode),
}

/// An atomic change to a folder, in full paths.
struct NameChange {
    folder: String,
    removed: Option<String>,
    added: Option<(String, Entry)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, Entry>) {
        if let Some(path) = &self.removed {
            let inside = format!("{path}/");
            names.retain(|name, _| name != path && !name.starts_with(&inside));
        }
        names.extend(self.added.clone());
    }
}

struct Device {
    random: fastrand::Rng,
    names: BTreeMap<String, Entry>,
    durable_names: BTreeMap<String, Entry>,
    unsynced_names: Vec<NameChange>,
    /// Every file still named or open, in order of creation.
    inodes: Vec<Weak<Mutex<Contents>>>,
    /// Counts crashes.
    run: u64,
    operations_until_failure: Option<u64>,
    syncs_until_failure: Option<u64>,
    /// Whether a single write or sync has failed in this run.
    has_failed: bool,
    /// How many bytes the files may take up in all.
    limit: Option<u64>,
    ignore_syncs: bool,
    syncs: u64,
}

impl Device {
    fn check_space(&self) -> Result<()> {
        if self.free_bytes() == 0 { Err(Error::Full) } else { Ok(()) }
    }

    fn used_bytes(&self) -> u64 {
        self.inodes.iter().filter_map(Weak::upgrade).map(|inode| inode.lock().used_bytes()).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.limit.map_or(TOTAL_BYTES, |limit| limit.saturating_sub(self.used_bytes()))
    }

    fn note(&mut self, outcome: Result<()>) -> Result<()> {
        self.has_failed |= matches!(outcome, Err(Error::Io(_)));
        outcome
    }

    fn change_names(&mut self, change: NameChange) {
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
    }
}

/// Starts an operation through a handle opened in `run`.
fn operate(device: &Mutex<Device>, run: Option<u64>) -> Result<MutexGuard<'_, Device>> {
    let mut device = device.lock();
    if run.is_some_and(|run| run != device.run) {
        return Err(Error::Io("the file was opened before a simulated crash".into()));
    }
    match &mut device.operations_until_failure {
        Some(0) => return Err(Error::Io("simulated failure".into())),
        Some(remaining) => *remaining -= 1,
        None => {}
    }
    Ok(device)
}

impl SimulatedDisk {
    pub fn new(seed: u64) -> SimulatedDisk {
        let device = Device {
            random: fastrand::Rng::with_seed(seed),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_names: Vec::new(),
            inodes: Vec::new(),
            run: 0,
            operations_until_failure: None,
            syncs_until_failure: None,
            has_failed: false,
            limit: None,
            ignore_syncs: false,
            syncs: 0,
        };
        SimulatedDisk { device: Arc::new(Mutex::new(device)), prefix: String::new(), run: None }
    }

    /// The process dies. Unsynced data stays readable and unsynced, and armed failures are disarmed.
    pub fn crash(&self) {
        let mut device = self.device.lock();
        device.run += 1;
        (device.operations_until_failure, device.syncs_until_failure, device.has_failed) =
            (None, None, false);
    }

    /// A crash that also drops or tears whatever was not synced.
    pub fn power_loss(&self) {
        self.crash();
        let device = &mut *self.device.lock();
        for change in std::mem::take(&mut device.unsynced_names) {
            if device.random.bool() {
                change.apply(&mut device.durable_names);
            }
        }
        let named = device.durable_names.clone();
        device.durable_names.retain(|path, _| {
            path.match_indices('/').all(|(folder_end, _)| named.contains_key(&path[..folder_end]))
        });
        device.names = device.durable_names.clone();
        for inode in device.inodes.iter().filter_map(Weak::upgrade) {
            inode.lock().lose_power(&mut device.random);
        }
    }

    /// Lets `operations` more operations succeed, then fails all of them until the next crash.
    pub fn fail_after(&self, operations: u64) {
        self.device.lock().operations_until_failure = Some(operations);
    }

    /// Whether an armed failure has been reached.
    pub fn is_failing(&self) -> bool {
        self.device.lock().operations_until_failure == Some(0)
    }

    /// Lets `syncs` more file syncs succeed, and fails one. What that sync loses stays readable until the power
    /// fails, and no later sync writes it.
    pub fn fail_sync_after(&self, syncs: u64) {
        self.device.lock().syncs_until_failure = Some(syncs);
    }

    /// Whether such a sync has failed since the last crash, or a write to a part of an unreadable page.
    pub fn has_failed(&self) -> bool {
        self.device.lock().has_failed
    }

    /// While the disk is full, creating a file or writing where nothing was written before fails.
    pub fn set_full(&self, full: bool) {
        self.device.lock().limit = full.then_some(0);
    }

    /// Takes all but this much of the space. Unlike with [`Self::set_full`], what is freed can be used again.
    pub fn fill_leaving(&self, free_bytes: u64) {
        let mut device = self.device.lock();
        device.limit = Some(device.used_bytes() + free_bytes);
    }

    /// Makes file syncs succeed without doing anything, to show that a test notices.
    pub fn set_ignore_syncs(&self, ignore: bool) {
        self.device.lock().ignore_syncs = ignore;
    }

    /// How many file syncs have been asked for.
    pub fn syncs(&self) -> u64 {
        self.device.lock().syncs
    }

    /// Flips one stored bit in a file whose path contains `pattern`, and returns that path.
    pub fn flip_bit(&self, pattern: &str) -> Option<String> {
        self.damage(pattern, Contents::flip_bit)
    }

    /// Makes one page unreadable, as a bad sector does, in a file whose path contains `pattern`. Returns that path.
    pub fn spoil_page(&self, pattern: &str) -> Option<String> {
        self.damage(pattern, Contents::spoil_page)
    }

    fn damage(&self, pattern: &str, damage: fn(&mut Contents, &mut fastrand::Rng) -> bool) -> Option<String> {
        let device = &mut *self.device.lock();
        let files = device.names.iter().filter_map(|(path, entry)| match entry {
            Entry::File(inode) if path.contains(pattern) => Some((path, inode)),
            _ => None,
        });
        let (path, inode) = device.random.choice(files.collect::<Vec<_>>())?;
        damage(&mut inode.lock(), &mut device.random).then(|| path.clone())
    }

    fn path(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    fn change(&self, removed: Option<&str>, added: Option<(&str, Entry)>) -> NameChange {
        NameChange {
            folder: self.prefix.clone(),
            removed: removed.map(|name| self.path(name)),
            added: added.map(|(name, entry)| (self.path(name), entry)),
        }
    }

    fn handle(&self, inode: Inode, run: u64) -> Arc<dyn File> {
        Arc::new(SimulatedFile { device: self.device.clone(), inode, run, sync_failure: OnceLock::new() })
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        let device = operate(&self.device, self.run)?;
        match device.names.get(&self.path(name)) {
            Some(Entry::File(inode)) => Ok(Some(self.handle(inode.clone(), device.run))),
            Some(Entry::Folder) => Err(Error::Io(format!("{} is a folder", self.path(name)))),
            None => Ok(None),
        }
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        let mut device = operate(&self.device, self.run)?;
        device.check_space()?;
        let inode = Inode::default();
        device.inodes.retain(|inode| inode.strong_count() > 0);
        device.inodes.push(Arc::downgrade(&inode));
        device.change_names(self.change(None, Some((name, Entry::File(inode.clone())))));
        Ok(self.handle(inode, device.run))
    }

    fn list(&self) -> Result<Vec<String>> {
        let device = operate(&self.device, self.run)?;
        let names = device.names.keys().filter_map(|path| path.strip_prefix(&self.prefix));
        Ok(names.filter(|name| !name.contains('/')).map(str::to_owned).collect())
    }

    fn remove(&self, name: &str) -> Result<()> {
        operate(&self.device, self.run)?.change_names(self.change(Some(name), None));
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let mut device = operate(&self.device, self.run)?;
        let Some(file @ Entry::File(_)) = device.names.get(&self.path(from)).cloned() else {
            return Err(Error::Io(format!("{} is not a file", self.path(from))));
        };
        device.change_names(self.change(Some(from), Some((to, file))));
        Ok(())
    }

    fn subfolder(&self, name: &str) -> Result<Arc<dyn Disk>> {
        let mut device = operate(&self.device, self.run)?;
        if !device.names.contains_key(&self.path(name)) {
            device.check_space()?;
            device.change_names(self.change(None, Some((name, Entry::Folder))));
        }
        let run = Some(device.run);
        drop(device);
        self.sync()?;
        Ok(Arc::new(SimulatedDisk { device: self.device.clone(), prefix: self.path(name) + "/", run }))
    }

    fn sync(&self) -> Result<()> {
        let device = &mut *operate(&self.device, self.run)?;
        for change in device.unsynced_names.extract_if(.., |change| change.folder == self.prefix) {
            change.apply(&mut device.durable_names);
        }
        Ok(())
    }

    fn capacity(&self) -> Result<Capacity> {
        Ok(Capacity { total_bytes: TOTAL_BYTES, free_bytes: self.device.lock().free_bytes() })
    }
}

impl fmt::Debug for SimulatedDisk {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "SimulatedDisk(/{})", self.prefix)
    }
}

struct SimulatedFile {
    device: Arc<Mutex<Device>>,
    inode: Inode,
    run: u64,
    sync_failure: OnceLock<Error>,
}

impl SimulatedFile {
    fn operate(&self) -> Result<MutexGuard<'_, Device>> {
        operate(&self.device, Some(self.run))
    }
}

impl File for SimulatedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let _device = self.operate()?;
        self.inode.lock().read(offset, buffer)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut device = self.operate()?;
        let free_bytes = device.free_bytes();
        device.note(self.inode.lock().write(offset, data, free_bytes))
    }

    fn sync(&self) -> Result<()> {
        let mut device = self.operate()?;
        device.syncs += 1;
        if device.syncs_until_failure == Some(0) {
            self.inode.lock().fail_sync(&mut device.random);
            self.sync_failure.get_or_init(|| Error::Io("a simulated sync has failed".into()));
        }
        device.syncs_until_failure = device.syncs_until_failure.and_then(|syncs| syncs.checked_sub(1));
        device.note(self.sync_failure.get().cloned().map_or(Ok(()), Err))?;
        if !device.ignore_syncs {
            self.inode.lock().sync();
        }
        Ok(())
    }

    fn size(&self) -> Result<u64> {
        let _device = self.operate()?;
        Ok(self.inode.lock().size())
    }

    fn set_size(&self, size: u64) -> Result<()> {
        let mut device = self.operate()?;
        device.note(self.inode.lock().set_size(size))
    }
}

impl fmt::Debug for SimulatedFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("SimulatedFile")
    }
}
