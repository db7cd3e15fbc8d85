//! Certificates and keys.

use std::path::Path;
use std::sync::Arc;

use floorcast_file::secret;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// What is needed to take TLS connections, and to make them. By default neither can be done.
#[derive(Clone, Default)]
pub struct Tls {
    pub(super) acceptor: Option<TlsAcceptor>,
    pub(super) connector: Option<TlsConnector>,
}

impl Tls {
    /// Reads PEM files: our own certificate chain and key, and the authorities of peers that we
    /// connect to.
    pub fn load(
        identity: Option<(&Path, &Path)>,
        authorities: Option<&Path>,
    ) -> Result<Self, String> {
        let identity = identity.map(|(chain, key)| {
            let key = PrivateKeyDer::from_pem_slice(secret::pem_key(key)?.as_bytes())
                .map_err(|why| format!("{}: {why}", key.display()));
            Ok::<_, String>((certificates(chain)?, key?))
        });
        let identity = identity.transpose()?;
        let unfit = |why| format!("the certificate and its key cannot be used: {why}");
        #[expect(
            deprecated,
            reason = "the other provider is a large C library, for post-quantum keys"
        )]
        let provider = || Arc::new(crypto::ring::default_provider());
        let mut tls = Self::default();
        if let Some(path) = authorities {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(path)?);
            let config = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .map_err(unfit)?
                .with_root_certificates(roots);
            let config = match &identity {
                Some((chain, key)) => {
                    config.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(unfit)?
                }
                None => config.with_no_client_auth(),
            };
            tls.connector = Some(Arc::new(config).into());
        }
        if let Some((chain, key)) = identity {
            let config = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .map_err(unfit)?
                .with_no_client_auth()
                .with_single_cert(chain, key);
            tls.acceptor = Some(Arc::new(config.map_err(unfit)?).into());
        }
        Ok(tls)
    }

    /// What takes connections, if there is a certificate.
    pub fn acceptor(&self) -> Option<TlsAcceptor> {
        self.acceptor.clone()
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = secret::pem(path)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => {
            Err(format!("{} holds no PEM certificate", path.display()))
        }
        outcome => outcome.map_err(|why| format!("{}: {why}", path.display())),
    }
}
