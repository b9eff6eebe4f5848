//! The files of a backup, and the messages between the backup commands and a node.
//!
//! The input is given a valid checksum first, as a file from a faulty writer would have.

use quorate_backup::chain::{self, Extent};
use quorate_backup::chunk::{self, Builder, Entry};
use quorate_backup::{ChunkFile, Manifest, RestorePoint, envelope, protocol};

pub fn file(input: &[u8]) {
    let sealed = envelope::seal(envelope::FORMAT, input);
    assert_eq!(envelope::open(&sealed), Ok(input));
    drop(envelope::open(input));
    drop(protocol::decode::<protocol::Call>(input));
    if let Ok(manifest) = Manifest::decode(&sealed) {
        assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
        assert_eq!(Extent::from_file_name(&manifest.extent.file_name()), Some(manifest.extent));
        chain::windows(&[manifest.extent]);
    }
    check_entries(&chunk::unpack(&sealed).unwrap_or_else(|_| input.to_vec()));
}

/// Entries that can be read must be packed again as a chunk that reads the same.
fn check_entries(unpacked: &[u8]) {
    let entries: Vec<_> = chunk::entries(unpacked).map_while(Result::ok).collect();
    let mut builder = Builder::default();
    entries.iter().for_each(|entry| builder.push(*entry));
    let again = builder.finish().map(|packed| chunk::unpack(&packed.file).unwrap()).unwrap_or_default();
    assert_eq!(chunk::entries(&again).collect::<Result<Vec<_>, _>>(), Ok(entries));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut builder = Builder::default();
    builder.push(Entry { space: 7, at: 300, key: b"key", value: Some(&[1; 50]) });
    builder.push(Entry { space: 7, at: 301, key: b"gone", value: None });
    let chunk = builder.finish().expect("it has entries");
    let manifest = Manifest {
        cluster: 1,
        extent: Extent { through: 400, after: Some(200) },
        row_id_bound: 5,
        tablespaces: Vec::new(),
        late_counters: Some(ChunkFile::of(&chunk, Some(7))),
        restore_points: vec![RestorePoint { name: "before".into(), at: 300 }],
    };
    [&chunk.file[..], &manifest.encode()]
        .map(|file| envelope::open(file).expect("it is whole").to_vec())
        .into()
}
