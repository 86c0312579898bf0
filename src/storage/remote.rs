//! One bucket, reached with one credential.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3};
use object_store::azure::{AzureConfigKey as Azure, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey as Google};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientOptions, Error as StoreError, ObjectStore, ObjectStoreExt, PutMode, PutPayload, PutResult,
    RetryConfig, StaticCredentialProvider,
};
use tokio::runtime::Handle;
use tokio::sync::OnceCell;
use uuid::Uuid;

use super::TEMPORARY_PREFIX;
use super::answers::Connector;
use super::bucket::{Bucket, Cloud};
use super::credential::*;
use crate::err;
use crate::error::Result;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const RETRIES: usize = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const RETRY_FOR: Duration = Duration::from_secs(120);

pub struct Remote {
    pub bucket: Bucket,
    pub store: Box<dyn ObjectStore>,
    has_conditional_writes: OnceCell<()>,
}

impl Remote {
    pub fn connect(bucket: Bucket, credential: &Credential, network: Handle) -> Result<Self> {
        if !credential.opens(bucket.cloud) {
            return Err(err!(InvalidParameterValue, "the storage credential for {bucket} is for another cloud"));
        }
        credential.check()?;
        let is_plain = [ENDPOINT, AUTHORITY_HOST]
            .iter()
            .any(|key| credential.get(*key).is_some_and(|url| url.starts_with("http:")));
        let options = ClientOptions::new().with_allow_http(is_plain).with_timeout(REQUEST_TIMEOUT);
        let backoff = BackoffConfig { max_backoff: LONGEST_PAUSE, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: RETRIES, retry_timeout: RETRY_FOR };
        let identity = credential.get(IDENTITY);
        // The three builders have the same methods, and no trait in common.
        macro_rules! configured {
            ($builder:ident, $keys:expr) => {
                $keys
                    .into_iter()
                    .filter_map(|(ours, theirs)| Some((theirs, credential.get(ours)?)))
                    .fold(
                        if identity == Some(MACHINE) { $builder::from_env() } else { $builder::new() },
                        |builder, (key, value)| builder.with_config(key, value),
                    )
                    .with_skip_signature(identity == Some(ANONYMOUS))
                    .with_client_options(options)
                    .with_retry(retry)
                    .with_http_connector(Connector::new(bucket.clone(), network))
            };
        }
        let store: object_store::Result<Box<dyn ObjectStore>> = match bucket.cloud {
            Cloud::S3 => {
                let keys = [
                    (ACCESS_KEY_ID, S3::AccessKeyId),
                    (SECRET_ACCESS_KEY, S3::SecretAccessKey),
                    (SESSION_TOKEN, S3::Token),
                    (REGION, S3::Region),
                    (ENDPOINT, S3::Endpoint),
                ];
                configured!(AmazonS3Builder, keys).with_bucket_name(&bucket.name).build().map(|it| Box::new(it) as _)
            }
            Cloud::Azure => {
                let keys = [
                    (ACCOUNT_KEY, Azure::AccessKey),
                    (SAS_TOKEN, Azure::SasKey),
                    (TENANT_ID, Azure::AuthorityId),
                    (CLIENT_ID, Azure::ClientId),
                    (CLIENT_SECRET, Azure::ClientSecret),
                    (AUTHORITY_HOST, Azure::AuthorityHost),
                    (ENDPOINT, Azure::Endpoint),
                ];
                let builder = configured!(MicrosoftAzureBuilder, keys).with_account(&bucket.account);
                builder.with_container_name(&bucket.name).build().map(|it| Box::new(it) as _)
            }
            Cloud::Shared => return Err(crate::error::Error::unsupported("anything but reading a shared table")),
            Cloud::Google => {
                let keys = [(SERVICE_ACCOUNT_KEY, Google::ServiceAccountKey)];
                // A key can name a host of its own, which only an admin may choose.
                let mut builder = configured!(GoogleCloudStorageBuilder, keys)
                    .with_base_url(credential.get(ENDPOINT).unwrap_or("https://storage.googleapis.com"));
                // Its writes are signed even so, with a token that it would ask the metadata service for.
                if identity == Some(ANONYMOUS) {
                    let nobody = GcpCredential { bearer: String::new() };
                    builder = builder.with_credentials(Arc::new(StaticCredentialProvider::new(nobody)));
                }
                builder.with_bucket_name(&bucket.name).build().map(|it| Box::new(it) as _)
            }
        };
        // The library's message may quote the key.
        let store = store
            .map_err(|_| err!(InvalidParameterValue, "a key of the storage credential for {bucket} is malformed"))?;
        Ok(Self { bucket, store, has_conditional_writes: OnceCell::new() })
    }

    /// Writes an object unless it exists. If the answer is lost it asks again, and then finds its own write in the way:
    /// the caller tells that from another's by reading it. If no answer ever comes, the error is `StatementCompletionUnknown`.
    pub async fn create(&self, key: &Path, payload: PutPayload) -> object_store::Result<PutResult> {
        self.has_conditional_writes.get_or_try_init(|| self.try_conditional_writes(key)).await?;
        self.store.put_opts(key, payload, PutMode::Create.into()).await
    }

    /// Some stores that speak S3 take the condition and ignore it, and two commits would then overwrite each other.
    async fn try_conditional_writes(&self, beside: &Path) -> object_store::Result<()> {
        let probe = beside.parent().unwrap_or_default().join(format!("{TEMPORARY_PREFIX}{}", Uuid::new_v4()));
        self.store.put(&probe, PutPayload::from_static(b"1")).await?;
        let again = self.store.put_opts(&probe, PutPayload::from_static(b"2"), PutMode::Create.into()).await;
        self.store.delete(&probe).await.ok();
        match again {
            Err(StoreError::AlreadyExists { .. }) => Ok(()),
            Err(failure) => Err(failure),
            Ok(_) => Err(err!(FeatureNotSupported, "the store of {} lacks conditional writes", self.bucket)
                .hint("Commits there could overwrite each other, so its tables can only be read.")
                .into()),
        }
    }
}
