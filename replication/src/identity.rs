//! Who a data folder is: the member, its cluster, and how often it has started.

use quorate_storage::{Disk, SmallFile};
use serde::{Deserialize, Serialize};

use crate::config::{Config, NodeId};
use crate::error::Error;
use crate::transport::message::ClusterId;
use crate::transport::to_json;

const FILE: SmallFile = SmallFile { name: "identity", version: 1 };

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub node: NodeId,
    pub boot: u64,
    pub cluster: Option<ClusterId>,
    pub standing: Standing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// Not yet known to have been admitted.
    Applicant,
    /// Beginning a cluster, from nothing or from what it kept of a lost one.
    Founder(Option<Box<Config>>),
    Member,
}

impl Identity {
    pub fn read(disk: &dyn Disk) -> Result<Option<Self>, Error> {
        read_json(&FILE, disk)
    }

    pub fn write(&self, disk: &dyn Disk) -> Result<(), Error> {
        Ok(FILE.write(disk, &to_json(self))?)
    }
}

/// Reads a small file that holds JSON, whose named fields let later releases add to it.
pub(crate) fn read_json<T: serde::de::DeserializeOwned>(
    file: &SmallFile,
    disk: &dyn Disk,
) -> Result<Option<T>, Error> {
    let Some(json) = file.read::<bytes::Bytes>(disk)? else { return Ok(None) };
    serde_json::from_slice(&json)
        .map_err(|error| Error::Storage(format!("cannot read {}: {error}", file.name)))
}
