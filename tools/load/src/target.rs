//! The server under load.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nudra_net::tls::ClientTls;
use rustls::ClientConfig;

use crate::http2::{self, Connection, Request};
use crate::{Draw, Step};

#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) host: String,
    pub(crate) authority: String,
    pub(crate) addresses: Vec<SocketAddr>,
    /// The path of the API root, without a final slash.
    pub(crate) prefix: String,
    pub(crate) tls: Option<Arc<ClientConfig>>,
}

impl Target {
    /// An API root such as `http://127.0.0.1:7777`. For `https`, the system's roots are trusted.
    pub fn new(url: &str) -> Result<Self> {
        Self::with_tls(url, None, None)
    }

    /// `identity` is a client certificate and its key.
    pub fn with_tls(
        url: &str,
        ca: Option<&Path>,
        identity: Option<(&Path, &Path)>,
    ) -> Result<Self> {
        let expected = || format!("{url} is not an API root such as http://127.0.0.1:7777");
        let uri: http::Uri = url.parse().with_context(expected)?;
        let authority = uri.authority().with_context(expected)?;
        let (tls, default_port) = match uri.scheme_str() {
            Some("http") => (None, 80),
            Some("https") => (Some(ClientTls::load(ca, identity)?.config()), 443),
            _ => bail!(expected()),
        };
        ensure!(
            tls.is_some() || ca.is_none() && identity.is_none(),
            "certificates were given, but {url} is not https"
        );
        let host = authority.host().trim_matches(['[', ']']);
        let addresses = (host, authority.port_u16().unwrap_or(default_port))
            .to_socket_addrs()
            .with_context(|| format!("cannot resolve {host}"))?;
        Ok(Self {
            host: host.into(),
            authority: authority.to_string(),
            addresses: addresses.collect(),
            prefix: uri.path().trim_end_matches('/').into(),
            tls,
        })
    }

    /// Sends one request on a connection of its own, and gives the body of its checked answer.
    pub fn call(&self, step: &Step, key: u64, timeout: Duration) -> Result<Vec<u8>> {
        let deadline = Instant::now() + timeout;
        let draw = Draw {
            key,
            serial: crate::plan::first_serial(),
        };
        let mut connection = Connection::open(self, timeout)?;
        let block = connection.prepare(step.method, &step.headers);
        let path = step.path.render(draw);
        let body = step.body.as_ref().map(|body| body.render(draw));
        connection.send(
            Request {
                block,
                path: &path,
                body: body.as_deref(),
            },
            (),
        )?;
        let mut outcome = None;
        while outcome.is_none() {
            connection.flush()?;
            let left = deadline.checked_duration_since(Instant::now());
            http2::wait(
                std::slice::from_mut(&mut connection),
                left.context("no answer in time")?,
            )?;
            connection.receive(|(), answer| {
                outcome = Some(answer.and_then(|answer| {
                    step.check(draw, answer.status, answer.body, &mut Vec::new())?;
                    Ok(answer.body.to_vec())
                }));
            })?;
        }
        let path = String::from_utf8_lossy(&path);
        outcome
            .expect("the loop ends with one")
            .map_err(|cause| anyhow!("{} {path}: {cause}", step.method))
    }
}
