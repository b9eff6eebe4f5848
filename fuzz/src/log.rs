//! Recovery from log files that were damaged in any way.
//!
//! An input is a list of steps of four bytes: a kind, a file, an offset and an operand. The steps damage a
//! log of several segments. Opening it must then fail, or give back a run of the records that were written.

use std::sync::Arc;

use quorate_storage::{Disk, Log, LogOptions, SimulatedDisk};

const RECORDS: u64 = 12;

fn payload(index: u64) -> Vec<u8> {
    vec![index as u8; (index as usize * 7) % 40]
}

fn open(disk: &SimulatedDisk) -> quorate_storage::Result<Log> {
    let options = LogOptions { segment_bytes: 160, tail_bytes: 0 };
    Log::open(Arc::new(disk.clone()), options)
}

fn damage(disk: &SimulatedDisk, [kind, file, offset, operand]: [u8; 4]) -> quorate_storage::Result<()> {
    let names = disk.list()?;
    let Some(name) = names.iter().cycle().nth(file.into()) else { return Ok(()) };
    let (file, other) =
        (disk.open(name)?.expect("it was listed"), &names[usize::from(operand) % names.len()]);
    match kind % 6 {
        0 => file.write_at(offset.into(), &[operand]),
        1 => file.write_at(offset.into(), &vec![0; operand.into()]),
        2 => file.set_size(offset.into()),
        3 => disk.remove(name),
        4 => disk.rename(name, &format!("log-{operand:016x}")),
        _ => {
            let misdirected = disk.open(other)?.expect("it was listed");
            let mut bytes = vec![0; misdirected.size()?.min(256) as usize];
            misdirected.read_at(0, &mut bytes)?;
            file.write_at(offset.into(), &bytes)
        }
    }
}

pub fn segments(input: &[u8]) {
    let disk = SimulatedDisk::new(0);
    let log = open(&disk).unwrap();
    for index in 1..=RECORDS {
        log.append(1 + index / 5, payload(index).into());
        if index % 2 == 0 {
            log.sync().unwrap();
        }
    }
    drop(log);
    input.as_chunks().0.iter().take(8).for_each(|step| damage(&disk, *step).unwrap());

    let Ok(log) = open(&disk) else { return };
    let end = log.end().index;
    assert!(end == RECORDS || (end < RECORDS && input.len() >= 4));
    for index in log.base().index + 1..=end {
        let record = log.read(index, 1).unwrap().remove(0);
        assert_eq!((record.position.view, &record.payload[..]), (1 + index / 5, &payload(index)[..]));
    }
    log.append(9, payload(1).into());
    log.sync().unwrap();
    drop(log);
    assert_eq!(open(&disk).unwrap().end().index, end + 1);
}

pub fn seeds() -> Vec<Vec<u8>> {
    (0..6).map(|kind| vec![kind, 3, 70, 9]).chain([Vec::new()]).collect()
}
