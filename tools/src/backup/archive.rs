//! An archive's files, in a folder or in S3. A file appears whole or not at all, and is durable once written.

use std::env::VarError;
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
use object_store::{ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use quorate_backup::chain::Extent;
use quorate_backup::cipher::{Cipher, KEY_FILE};
use quorate_backup::{ChunkFile, Manifest};

use super::outage::Outages;
use crate::privacy;

const MANIFESTS: &str = "manifests";
const CHUNKS: &str = "chunks";
/// How many files are read or written at once.
pub const TRANSFERS: usize = 4;
/// The same for small files, whose time is all latency, and the most that they may come to.
pub const SMALL_TRANSFERS: usize = 32;
const READ_AHEAD_BYTES: u64 = 16 << 20;
const PASSPHRASE_VARIABLE: &str = "QUORATE_BACKUP_PASSPHRASE";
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
    cipher: Option<Arc<Cipher>>,
    /// The archive's location, as the user wrote it.
    pub location: Arc<str>,
    pub outages: Arc<Outages>,
}

impl Archive {
    /// Makes the folder if it is missing. Its files are for their owner alone: they hold all data and password
    /// verifiers.
    pub async fn create(options: &ArchiveOptions, follows: bool) -> Result<Self> {
        let folder = &options.location;
        if !folder.contains("://") {
            let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.with_context(|| format!("cannot make the folder {folder}"))?;
            let parent = std::fs::File::open(std::path::Path::new(folder).join(".."));
            // The parent may not be ours to read. The folder then becomes durable with the file system's journal.
            _ = parent.and_then(|parent| parent.sync_all());
            privacy::hide_new_files();
            if let Err(error) =
                privacy::hide_existing(folder.as_ref(), &|name| [MANIFESTS, CHUNKS, KEY_FILE].contains(&name))
            {
                eprintln!("quorate: other users may be able to read files in {folder}: {error}");
            }
        }
        let usual = RetryConfig::default();
        let retries = if follows { RetryConfig { retry_timeout: SILENT_RETRY_TIME, ..usual } } else { usual };
        Self::open_with(options, retries)?.unlocked(true).await
    }

    pub async fn open(options: &ArchiveOptions) -> Result<Self> {
        Self::open_with(options, RetryConfig::default())?.unlocked(false).await
    }

    /// Takes up the archive's key if there is a passphrase, after making one if the archive is new and `may_begin`.
    async fn unlocked(self, may_begin: bool) -> Result<Self> {
        let passphrase = match std::env::var(PASSPHRASE_VARIABLE) {
            Err(VarError::NotPresent) => return Ok(self),
            passphrase => passphrase.context(PASSPHRASE_VARIABLE)?,
        };
        ensure!(!passphrase.is_empty(), "{PASSPHRASE_VARIABLE} is empty. Unset it to do without encryption");
        let mut key_file = self.fetch(KEY_FILE).await.with_context(|| self.unusable(KEY_FILE))?;
        if key_file.is_none() && may_begin && self.extents().await?.is_empty() {
            let (path, contents) = (self.path(KEY_FILE), Cipher::new_key_file(&passphrase));
            match self.store.put_opts(&path, contents.into(), PutMode::Create.into()).await {
                // Another first backup has won, and its key serves both.
                Ok(_) | Err(object_store::Error::AlreadyExists { .. }) => {
                    key_file = self.fetch(KEY_FILE).await?
                }
                Err(error) => {
                    return Err(error).context(format!("cannot write {}/{KEY_FILE}", self.location));
                }
            }
        }
        let Some(key_file) = key_file else {
            bail!(
                "{} has no key, so it is not encrypted. Unset {PASSPHRASE_VARIABLE}, or use a new folder",
                self.location
            )
        };
        let cipher = Cipher::unlock(&key_file, &passphrase).with_context(|| self.unusable(KEY_FILE))?;
        Ok(Self { cipher: Some(Arc::new(cipher)), ..self })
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
        Ok(Self {
            store,
            prefix: Path::parse(prefix)?,
            cipher: None,
            location: location.into(),
            outages: Arc::default(),
        })
    }

    fn path(&self, file: &str) -> Path {
        self.prefix.parts().chain(Path::from(file).parts()).collect()
    }

    async fn read(&self, file: &str) -> Result<Bytes> {
        let stored = self.fetch(file).await?.context("it is missing")?;
        Ok(match &self.cipher {
            Some(cipher) => cipher.decrypt(file, &stored)?.into(),
            None => stored,
        })
    }

    async fn fetch(&self, file: &str) -> Result<Option<Bytes>> {
        let get = || async {
            match self.store.get(&self.path(file)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                found => found?.bytes().await.map(Some),
            }
        };
        Ok(self.outages.outlast(&self.location, get).await?)
    }

    async fn write(&self, file: &str, contents: Bytes) -> Result<()> {
        let path = self.path(file);
        let contents =
            self.cipher.as_ref().map_or(contents.clone(), |cipher| cipher.encrypt(file, &contents).into());
        let put = || self.store.put(&path, contents.clone().into());
        let written = self.outages.outlast(&self.location, put).await;
        written.map(drop).with_context(|| format!("cannot write {}/{file}", self.location))
    }

    pub async fn delete(&self, file: &str) -> Result<()> {
        self.store
            .delete(&self.path(file))
            .await
            .with_context(|| format!("cannot delete {}/{file}", self.location))
    }

    /// When a file was last written, in seconds by the store's clock.
    pub async fn written(&self, file: &str) -> Result<i64> {
        Ok(self
            .store
            .head(&self.path(file))
            .await
            .with_context(|| self.unusable(file))?
            .last_modified
            .timestamp())
    }

    /// The name and size of every chunk's file, whether or not a manifest lists it.
    pub async fn chunk_files(&self) -> Result<Vec<(String, u64)>> {
        let files = self.store.list(Some(&self.path(CHUNKS)));
        let files = files
            .map_ok(|file| (format!("{CHUNKS}/{}", file.location.filename().unwrap_or_default()), file.size));
        files.try_collect().await.with_context(|| format!("cannot list {}", self.location))
    }

    pub fn chunk_file(&self, chunk: &ChunkFile) -> String {
        let disguised = self.cipher.as_ref().map(|cipher| cipher.disguise(&chunk.digest));
        format!("{CHUNKS}/{}", disguised.as_ref().unwrap_or(&chunk.digest))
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
        futures::stream::iter(extents).map(|extent| self.manifest(extent)).buffered(SMALL_TRANSFERS)
    }

    /// The files of these chunks in turn, each checked against its listing, and read a little ahead.
    pub fn chunks<'a>(
        &'a self,
        chunks: impl IntoIterator<Item = &'a ChunkFile>,
    ) -> impl Stream<Item = Result<(&'a ChunkFile, Bytes)>> {
        let start = move |listed: &'a ChunkFile| {
            let (archive, chunk) = (self.clone(), listed.clone());
            let task = tokio::spawn(async move {
                let file = archive.chunk_file(&chunk);
                let contents = archive.read(&file).await;
                let checked = contents.and_then(|contents| Ok(chunk.check(&contents).map(|()| contents)?));
                checked.with_context(|| archive.unusable(&file))
            });
            async move { anyhow::Ok((listed, task.await??)) }
        };
        let chunks: Vec<_> = chunks.into_iter().collect();
        let largest = chunks.iter().map(|chunk| chunk.bytes).fold(1, u64::max);
        let transfers = ((READ_AHEAD_BYTES / largest) as usize).clamp(TRANSFERS, SMALL_TRANSFERS);
        futures::stream::iter(chunks).map(start).buffered(transfers)
    }

    pub async fn write_chunk(self, chunk: ChunkFile, contents: Bytes) -> Result<()> {
        self.write(&self.chunk_file(&chunk), contents).await
    }

    pub async fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        self.write(&manifest_file(manifest.extent), manifest.encode().into()).await
    }
}

pub fn manifest_file(extent: Extent) -> String {
    format!("{MANIFESTS}/{}", extent.file_name())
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
