//! Who may use the admin listener.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use nudra_net::Certificate;
use nudra_net::tls::ServerTls;
use ring::hmac;

use super::AdminSettings;
use crate::base::contract::Cause;
use crate::base::message::Problem;
use crate::base::settings::TlsSettings;

pub struct Token(String);

impl Token {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = std::fs::read_to_string(path)
            .with_context(|| format!("cannot read the admin token file {}", path.display()))?;
        let token = text.trim_start_matches('\u{feff}').trim();
        ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "the admin token file {} must hold one word of ASCII characters",
            path.display()
        );
        Ok(Self(token.to_owned()))
    }

    pub fn authorization(&self) -> String {
        format!("Bearer {}", self.0)
    }

    /// Compares MACs, so that the time taken tells nothing of the token.
    fn matches(&self, offered: &str) -> bool {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &[]);
        hmac::verify(
            &key,
            offered.as_bytes(),
            hmac::sign(&key, self.0.as_bytes()).as_ref(),
        )
        .is_ok()
    }
}

pub struct Guard {
    /// With the file that it is read from.
    token: Option<(PathBuf, ArcSwap<Token>)>,
    /// Not the SBI's, so that an NF cannot resume here a session that it began there.
    pub(super) tls: Option<Arc<ServerTls>>,
    /// Whether TLS demands a client certificate.
    verifies_clients: bool,
}

impl Guard {
    pub fn load(settings: &AdminSettings, sbi: &TlsSettings) -> anyhow::Result<Self> {
        let token = match &settings.admin_token_file {
            Some(file) => Some((file.clone(), ArcSwap::from_pointee(Token::load(file)?))),
            None => None,
        };
        let sbi_ca = sbi.tls_client_ca.as_deref();
        let client_ca = settings.admin_client_ca.as_deref().or(sbi_ca);
        let identity = sbi.tls_cert.as_deref().zip(sbi.tls_key.as_deref());
        ensure!(
            identity.is_some() || client_ca.is_none(),
            "--admin-client-ca needs --tls-cert and --tls-key"
        );
        let tls = identity.map(|(cert, key)| ServerTls::load(cert, key, client_ca));
        let tls = tls.transpose()?.map(Arc::new);
        if token.is_none() && sbi_ca.zip(client_ca).is_some_and(have_a_ca_in_common) {
            tracing::warn!(
                "the admin listener trusts the SBI's client CA and demands no token, so every \
                 NF's certificate can export every permanent key; give --admin-client-ca a CA of \
                 its own, or add --admin-token-file"
            );
        }
        Ok(Self {
            token,
            tls,
            verifies_clients: client_ca.is_some(),
        })
    }

    /// Reads the token's file again. `None` if there is none.
    pub fn reload_token(&self) -> Option<anyhow::Result<()>> {
        let (file, token) = self.token.as_ref()?;
        Some(Token::load(file).map(|new| token.store(Arc::new(new))))
    }

    /// Reads the certificates again, for new connections. `None` if there are none.
    pub fn reload_tls(&self) -> Option<anyhow::Result<()>> {
        Some(self.tls.as_ref()?.reload().map_err(Into::into))
    }

    pub(super) fn authenticates(&self) -> bool {
        self.token.is_some() || self.verifies_clients
    }

    /// Returns whether the request has shown the token.
    pub(super) fn admit(&self, request: &Parts) -> Result<bool, Problem> {
        let header = |name| {
            request
                .headers
                .get(name)
                .map(|value: &http::HeaderValue| value.to_str().unwrap_or_default())
        };
        let forbidden = |detail| Err(Problem::new(Cause::Forbidden, detail));
        // nudra has no web pages, so a request that a page made is another site's.
        let site = request.headers.get("sec-fetch-site");
        if header(ORIGIN).is_some() || site.is_some_and(|site| site != "none") {
            return forbidden("the admin listener does not serve web pages: send no Origin header");
        }
        // A site can point its own name at 127.0.0.1, and its pages then send no Origin on a GET.
        let mut hosts = request
            .uri
            .authority()
            .map(Authority::as_str)
            .into_iter()
            .chain(header(HOST));
        if !self.authenticates() && !hosts.all(is_loopback) {
            return forbidden(
                "without a token, the Host header must be localhost or a loopback address",
            );
        }
        let is_probe = matches!(request.uri.path(), "/healthz" | "/readyz");
        let Some((_, token)) = self.token.as_ref().filter(|_| !is_probe) else {
            return Ok(false);
        };
        match header(AUTHORIZATION).and_then(|value| value.split_once(' ')) {
            Some((scheme, offered))
                if scheme.eq_ignore_ascii_case("bearer")
                    && token.load().matches(offered.trim()) =>
            {
                Ok(true)
            }
            _ => {
                let detail = "the admin token is missing or wrong (--admin-token-file)";
                Err(Problem::new(Cause::Unauthorized, detail)
                    .with_header("www-authenticate", "Bearer"))
            }
        }
    }
}

fn have_a_ca_in_common((first, second): (&Path, &Path)) -> bool {
    let others = Certificate::all_in(second);
    first == second
        || Certificate::all_in(first)
            .iter()
            .any(|ca| others.contains(ca))
}

fn is_loopback(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host
                .parse::<IpAddr>()
                .is_ok_and(|address| address.to_canonical().is_loopback())
    })
}
