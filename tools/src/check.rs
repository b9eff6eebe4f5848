//! `quorate check`: has the cluster check itself, and prints the findings.

use anyhow::{Result, bail};

use crate::client::Target;
use crate::status::{align, fetch};

pub async fn run(url: Option<&str>) -> Result<()> {
    let client = Target::new(url)?.connect().await?;
    let lines = fetch(&client, "SELECT node, tablespace, kind, detail FROM quorate_check()").await?;
    if lines.len() > 1 {
        print!("{}", align(&lines));
        bail!("the check has findings. Damage is repaired from good copies, so check again in a while");
    }
    println!("No damage or difference was found.");
    Ok(())
}
