//! `quorate salvage`: starts a new cluster from one stopped node's folder, when a quorum is gone for good.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use quorate_replication::{Prospect, Salvage};
use quorate_storage::FileDisk;
use quorate_tools::terminal::printable;

use crate::start::lock_folder;

#[derive(Args)]
#[command(after_help = "\
Examples:
  quorate salvage --data /var/lib/quorate                       # only says what would be lost
  quorate salvage --data /var/lib/quorate --accept-data-loss")]
pub struct SalvageOptions {
    /// The surviving node's folder; the node must be stopped
    #[arg(long, env = "QUORATE_DATA", value_name = "DIR", default_value = "quorate-data")]
    data: PathBuf,

    /// Go ahead; without this, only say what would be lost
    #[arg(long)]
    accept_data_loss: bool,
}

pub fn run(options: &SalvageOptions) -> Result<()> {
    ensure!(options.data.is_dir(), "there is no data folder {}", options.data.display());
    let _lock = lock_folder(&options.data)?;
    let disk = FileDisk::new(&options.data)?;
    let salvage = Salvage::plan(&disk, fastrand::u64(..))?;
    println!("As far as node {} knew when it stopped:", salvage.name);
    for (tablespace, prospect) in &salvage.tablespaces {
        let verdict = match prospect {
            Prospect::Complete => "has every acknowledged commit",
            Prospect::MayLackLatest => "was current, but may lack the last acknowledged commits",
            Prospect::Stale => "was stale, and lacks every commit since it fell behind",
            Prospect::Lost => "has no copy here, and will be EMPTY",
        };
        println!("  {}: {verdict}", printable(tablespace));
    }
    println!("Whatever the others committed after it stopped is lost, and a transaction over several");
    println!("tablespaces may survive in only some of them. Placement options return to their defaults.");
    println!("These members will be fenced for good: {}", salvage.others.join(", "));
    if !options.accept_data_loss {
        bail!("nothing was changed. To go ahead, run this again with --accept-data-loss");
    }
    salvage.commit(&disk)?;
    println!("Done. Start this node as usual; other nodes may join it with empty data folders.");
    Ok(())
}
