//! Who may use the admin listener.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, ensure};
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use ring::hmac;

use crate::base::contract::Cause;
use crate::base::message::Problem;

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
    pub token: Option<Token>,
    /// Whether TLS has demanded a client certificate.
    pub verifies_clients: bool,
}

impl Guard {
    pub fn authenticates(&self) -> bool {
        self.token.is_some() || self.verifies_clients
    }

    pub fn admit(&self, request: &Parts) -> Result<(), Problem> {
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
        let Some(token) = self.token.as_ref().filter(|_| !is_probe) else {
            return Ok(());
        };
        match header(AUTHORIZATION).and_then(|value| value.split_once(' ')) {
            Some((scheme, offered))
                if scheme.eq_ignore_ascii_case("bearer") && token.matches(offered.trim()) =>
            {
                Ok(())
            }
            _ => {
                let detail = "the admin token is missing or wrong (--admin-token-file)";
                Err(Problem::new(Cause::Unauthorized, detail)
                    .with_header("www-authenticate", "Bearer"))
            }
        }
    }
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
