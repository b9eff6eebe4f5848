//! Files with tombstones out of order, as the first release could leave them.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::seeded::Run;
use super::*;
use crate::store::block::{Block, CAPACITY, Packer, Row};
use crate::store::keys::Shelf;

/// Replaces each space's tombstones by the blocks that `arrange` makes of them. The store must then be opened again.
fn rearrange(store: &Store, mut arrange: impl FnMut(SpaceId, Vec<Vec<u8>>) -> Vec<Vec<Vec<u8>>>) {
    let (base, mut keys, mut tombstones) =
        (store.layers().base.clone(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
    let entries = base.entries().unwrap();
    let mut cursor = entries.cursor(Bound::Included(&Section::Tombstones.prefix())).unwrap();
    while let Some((key, block)) = cursor.next().unwrap()
        && let Some((space, _)) = Section::Tombstones.split(key.value())
    {
        let block = Block::parse(block.value()).unwrap();
        let rows = (0..block.len()).map(|slot| block.row(slot).unwrap().encoded.to_vec());
        tombstones.entry(SpaceId(space)).or_default().extend(rows);
        keys.push(key.value().to_vec());
    }
    let written = entries.file.write(|table| {
        keys.iter().for_each(|key| drop(table.remove(&key[..]).unwrap()));
        for (space, tombstones) in tombstones {
            for block in arrange(space, tombstones) {
                let (mut packer, mut last) = (Packer::default(), &[][..]);
                for tombstone in &block {
                    last = Row::parse(tombstone).unwrap().key;
                    packer.push(last, |output| output.extend_from_slice(tombstone));
                }
                table.insert(&*Shelf::tombstones(space).key(last), packer.cut(usize::MAX)).unwrap();
            }
        }
        Ok(())
    });
    written.unwrap();
}

/// Moves a few tombstones further on, and cuts the blocks anywhere.
fn scramble(mut tombstones: Vec<Vec<u8>>, random: &mut Rng) -> Vec<Vec<Vec<u8>>> {
    for _ in 0..random.usize(..4) {
        let from = random.usize(..tombstones.len());
        let tombstone = tombstones.remove(from);
        tombstones.insert(random.usize(from..=tombstones.len()), tombstone);
    }
    // Every release keeps a row that overflows a block by itself, and the flush relies on that.
    let fits = |block: &[Vec<u8>]| 2 * block.concat().len() < CAPACITY;
    let blocks = tombstones.chunks(random.usize(1..6));
    blocks
        .flat_map(|block| block.chunks(if fits(block) { block.len() } else { 1 }))
        .map(<[_]>::to_vec)
        .collect()
}

#[test]
fn scrambled_tombstones_are_found_and_mended_before_anything_else_is_written() {
    let mut mended = 0;
    for seed in 0..12 {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        run.take_steps(120);
        run.recover_with_room();
        flush(&run.store).unwrap();
        let mut disordered = BTreeSet::new();
        rearrange(&run.store, |space, tombstones| {
            let mut blocks = scramble(tombstones, &mut run.random);
            let key = |tombstone: &Vec<u8>| Row::parse(tombstone).unwrap().key.to_vec();
            blocks.sort_by_key(|block| block.last().map(key));
            disordered.extend((!blocks.concat().is_sorted_by_key(key)).then_some(space));
            blocks
        });
        run.recover_with_room();
        match seed % 3 {
            0 => drop(run.store.verify(&[], u64::MAX, true).unwrap()),
            1 => drop(run.store.collect().unwrap()),
            _ => run.store.flush().unwrap(),
        }
        assert_eq!(run.store.mended_spaces(), Vec::from_iter(disordered));
        mended += run.store.mended_spaces().len();
        (0..20).for_each(|_| run.check_reads().unwrap());
        run.take_steps(50);
        run.check_nothing_leaks();
        assert_eq!(run.store.mended_spaces(), []);
    }
    assert!(mended > 5);
}

#[test]
fn a_tombstone_that_was_hidden_when_its_key_returned_keeps_its_past() {
    let disk = SimulatedDisk::new(0);
    let store = open(&disk).unwrap();
    let keys = [0_u32, 1, 2].map(u32::to_be_bytes);
    fill(&store, 1, 3);
    store.apply(position(2), |changes| keys.iter().for_each(|key| changes.put(SPACE, key, 2, None)));
    flush(&store).unwrap();
    // The first key's tombstone is kept out of sight while the key is written again.
    let mut hidden = Vec::new();
    rearrange(&store, |_, mut tombstones| {
        hidden = tombstones.remove(0);
        vec![tombstones]
    });
    disk.crash();
    let store = open(&disk).unwrap();
    fill(&store, 3, 1);
    flush(&store).unwrap();
    rearrange(&store, |_, tombstones| vec![[tombstones, vec![hidden.clone()]].concat()]);
    disk.crash();

    // A snapshot brings the fault along.
    let target = open(&SimulatedDisk::new(1)).unwrap();
    copy(&open(&disk).unwrap().export(), &target, 1000).unwrap();
    target.verify(&[], u64::MAX, true).unwrap();
    assert_eq!(target.mended_spaces(), [SPACE]);
    let first = |at| target.get(SPACE, &keys[0], Read::at(at)).unwrap().value.map(|value| value[0]);
    assert_eq!([1, 2, 3].map(first), [Some(1), None, Some(3)]);
    assert_eq!(values(&target, Read::at(1)).unwrap(), [1; 3]);
}
