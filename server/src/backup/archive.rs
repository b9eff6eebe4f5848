//! An archive's files, in a folder or in S3. A file appears whole or not at all, and is durable once written.

use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use clap::Args;
use futures::{Stream, StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use quorate_backup::chain::Extent;
use quorate_backup::{ChunkFile, Manifest};

const MANIFESTS: &str = "manifests";
const CHUNKS: &str = "chunks";
/// How many files are read or written at once.
pub const TRANSFERS: usize = 4;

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
    /// As the user wrote it.
    pub location: Arc<str>,
}

impl Archive {
    /// Makes the folder if it is missing, for its owner alone: it will hold all data and password verifiers.
    pub fn create(options: &ArchiveOptions) -> Result<Self> {
        let folder = &options.location;
        if !folder.contains("://") {
            let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.with_context(|| format!("cannot make the folder {folder}"))?;
            let parent = std::fs::File::open(std::path::Path::new(folder).join(".."));
            // The parent may not be ours to read. The folder then becomes durable with the file system's journal.
            _ = parent.and_then(|parent| parent.sync_all());
        }
        Self::open(options)
    }

    pub fn open(options: &ArchiveOptions) -> Result<Self> {
        let location = options.location.trim_end_matches('/');
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match options.location.split_once("://") {
            None => {
                let folder = &options.location;
                ensure!(std::path::Path::new(folder).is_dir(), "there is no folder {folder}");
                (Arc::new(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)), "")
            }
            Some(("s3", rest)) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (open_bucket(bucket, options.instance_credentials)?, prefix)
            }
            Some((scheme, _)) => bail!("{scheme}:// is not supported: give a folder or s3://BUCKET/PREFIX"),
        };
        Ok(Self { store, prefix: Path::parse(prefix)?, location: location.into() })
    }

    fn path(&self, file: &str) -> Path {
        self.prefix.parts().chain(Path::from(file).parts()).collect()
    }

    async fn read(&self, file: &str) -> Result<Bytes> {
        match self.store.get(&self.path(file)).await {
            Err(object_store::Error::NotFound { .. }) => bail!("it is missing"),
            found => Ok(found?.bytes().await?),
        }
    }

    async fn write(&self, file: &str, contents: Bytes) -> Result<()> {
        let written = self.store.put(&self.path(file), contents.into()).await;
        written.map(drop).with_context(|| format!("cannot write {}/{file}", self.location))
    }

    fn unusable(&self, file: &str) -> String {
        format!("cannot use {}/{file}", self.location)
    }

    /// The extents of all the manifests, in order.
    pub async fn extents(&self) -> Result<Vec<Extent>> {
        let files = self.store.list(Some(&self.path(MANIFESTS)));
        let extents = files.map_ok(|file| file.location.filename().and_then(Extent::from_file_name));
        let extents: Vec<_> =
            extents.try_collect().await.with_context(|| format!("cannot list {}", self.location))?;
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

fn open_bucket(bucket: &str, instance_credentials: bool) -> Result<Arc<dyn ObjectStore>> {
    ensure!(!bucket.is_empty(), "name a bucket: s3://BUCKET/PREFIX");
    let builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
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
