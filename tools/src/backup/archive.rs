//! An archive's files, in a folder or in S3. A file appears whole or not at all, and is durable once written.

use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::Args;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use quorate_backup::chain::Extent;
use quorate_backup::{ChunkFile, Manifest};

use super::outage::Outages;
use crate::privacy;

const MANIFESTS: &str = "manifests";
const CHUNKS: &str = "chunks";
/// How many files are read or written at once.
pub const TRANSFERS: usize = 4;
/// How long S3's client repeats a follower's request in silence, before the failure is reported.
const SILENT_RETRY_TIME: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct ArchiveOptions {
    /// A folder, or s3://BUCKET/PREFIX with the AWS_* variables
    #[arg(value_name = "DIR")]
    location: String,

    /// Without AWS_ACCESS_KEY_ID, ask the cloud machine's or container's metadata service for credentials
    #[arg(long)]
    instance_credentials: bool,
}

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// The archive's location, as the user wrote it.
    pub location: Arc<str>,
    pub outages: Arc<Outages>,
}

impl Archive {
    /// Makes the folder if it is missing. Its files are for their owner alone: they hold all data and password
    /// verifiers.
    pub fn create(options: &ArchiveOptions, follows: bool) -> Result<Self> {
        let folder = &options.location;
        if !folder.contains("://") {
            let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.with_context(|| format!("cannot make the folder {folder}"))?;
            let parent = std::fs::File::open(std::path::Path::new(folder).join(".."));
            // The parent may not be ours to read. The folder then becomes durable with the file system's journal.
            _ = parent.and_then(|parent| parent.sync_all());
            privacy::hide_new_files();
            if let Err(error) =
                privacy::hide_existing(folder.as_ref(), &|name| [MANIFESTS, CHUNKS].contains(&name))
            {
                eprintln!("quorate: other users may be able to read files in {folder}: {error}");
            }
        }
        let usual = RetryConfig::default();
        Self::open_with(
            options,
            if follows { RetryConfig { retry_timeout: SILENT_RETRY_TIME, ..usual } } else { usual },
        )
    }

    pub fn open(options: &ArchiveOptions) -> Result<Self> {
        Self::open_with(options, RetryConfig::default())
    }

    fn open_with(options: &ArchiveOptions, retries: RetryConfig) -> Result<Self> {
        let location = options.location.trim_end_matches('/');
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match options.location.split_once("://") {
            None => {
                let folder = &options.location;
                ensure!(std::path::Path::new(folder).is_dir(), "there is no folder {folder}");
                (Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)), "")
            }
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (open_bucket(bucket, options.instance_credentials, retries)?, prefix)
            }
            Some((scheme, _)) => bail!("{scheme}:// is not supported: give a folder or s3://BUCKET/PREFIX"),
        };
        Ok(Self { store, prefix: Path::parse(prefix)?, location: location.into(), outages: Arc::default() })
    }

    fn path(&self, file: &str) -> Path {
        self.prefix.parts().chain(Path::from(file).parts()).collect()
    }

    async fn read(&self, file: &str) -> Result<Bytes> {
        let get = || async {
            match self.store.get(&self.path(file)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                found => found?.bytes().await.map(Some),
            }
        };
        self.outages.outlast(&self.location, get).await?.context("it is missing")
    }

    async fn write(&self, file: &str, contents: Bytes) -> Result<()> {
        let path = self.path(file);
        let put = || self.store.put(&path, contents.clone().into());
        let written = self.outages.outlast(&self.location, put).await;
        written.map(drop).with_context(|| format!("cannot write {}/{file}", self.location))
    }

    fn unusable(&self, file: &str) -> String {
        format!("cannot use {}/{file}", self.location)
    }

    /// The extents of all the manifests, in order.
    pub async fn extents(&self) -> Result<Vec<Extent>> {
        let list = || {
            let files = self.store.list(Some(&self.path(MANIFESTS)));
            files
                .map_ok(|file| file.location.filename().and_then(Extent::from_file_name))
                .try_collect::<Vec<_>>()
        };
        let extents = self.outages.outlast(&self.location, list).await;
        let extents = extents.with_context(|| format!("cannot list {}", self.location))?;
        let mut extents: Vec<Extent> = extents.into_iter().flatten().collect();
        extents.sort();
        Ok(extents)
    }

    /// Like [`Self::extents`], but fails if there are none.
    pub async fn existing_extents(&self) -> Result<Vec<Extent>> {
        let extents = self.extents().await?;
        ensure!(!extents.is_empty(), "{} holds no finished backup", self.location);
        Ok(extents)
    }

    pub async fn manifest(&self, extent: Extent) -> Result<Manifest> {
        let file = manifest_file(extent);
        let manifest = async {
            let manifest = Manifest::decode(&self.read(&file).await?)?;
            ensure!(manifest.extent == extent, "it has been renamed");
            Ok(manifest)
        };
        manifest.await.with_context(|| self.unusable(&file))
    }

    pub fn manifests(&self, extents: Vec<Extent>) -> impl Stream<Item = Result<Manifest>> {
        futures::stream::iter(extents).map(|extent| self.manifest(extent)).buffered(TRANSFERS)
    }

    /// The files of these chunks in turn, each checked against its listing, and read a little ahead.
    pub fn chunks<'a>(
        &'a self,
        chunks: impl IntoIterator<Item = &'a ChunkFile>,
    ) -> impl Stream<Item = Result<(&'a ChunkFile, Bytes)>> {
        let start = move |listed: &'a ChunkFile| {
            let (archive, chunk) = (self.clone(), listed.clone());
            let task = tokio::spawn(async move {
                let file = chunk_file(&chunk);
                let contents = archive.read(&file).await;
                let checked = contents.and_then(|contents| Ok(chunk.check(&contents).map(|()| contents)?));
                checked.with_context(|| archive.unusable(&file))
            });
            async move { anyhow::Ok((listed, task.await??)) }
        };
        futures::stream::iter(chunks).map(start).buffered(TRANSFERS)
    }

    pub async fn write_chunk(self, chunk: ChunkFile, contents: Bytes) -> Result<()> {
        self.write(&chunk_file(&chunk), contents).await
    }

    pub async fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        self.write(&manifest_file(manifest.extent), manifest.encode().into()).await
    }
}

fn manifest_file(extent: Extent) -> String {
    format!("{MANIFESTS}/{}", extent.file_name())
}

fn chunk_file(chunk: &ChunkFile) -> String {
    format!("{CHUNKS}/{}", chunk.digest)
}

fn open_bucket(
    bucket: &str,
    instance_credentials: bool,
    retries: RetryConfig,
) -> Result<Arc<dyn ObjectStore>> {
    ensure!(!bucket.is_empty(), "name a bucket: s3://BUCKET/PREFIX");
    let builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retries);
    let is_set = |key| builder.get_config_value(key).is_some_and(|value| !value.is_empty());
    // Left alone, the builder would look for credentials at addresses that the user never named.
    ensure!(
        instance_credentials
            || is_set(&AmazonS3ConfigKey::AccessKeyId) && is_set(&AmazonS3ConfigKey::SecretAccessKey),
        "no credentials for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass --instance-credentials"
    );
    // It fails only if a provider is installed already.
    _ = Arc::unwrap_or_clone(crate::tls::provider()).install_default();
    Ok(Arc::new(builder.build().context("cannot set up S3")?))
}
