//! A blocking client of the admin listener.

use std::io::{self, Read};
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use http::{Request, Response, Uri, header};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use nudra_net::tls::ClientTls;
use rustls::pki_types::ServerName;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsConnector;

use super::config;
use super::known_certificate::KnownCertificate;
use crate::base::message::uri::{host_of, port_of};
use crate::base::settings::TlsSettings;
use crate::operator::admin::Token;
use crate::operator::admin::stream::{self, BodyReader, BodyWriter, StreamedBody};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
#[command(next_help_heading = "Reaching the admin listener")]
pub struct ClientArgs {
    /// File that holds the listener's bearer token
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// CA of an https listener's certificate [default: the system's]
    #[arg(long, value_name = "PEM")]
    admin_ca: Option<PathBuf>,
    /// Client certificate to present
    #[arg(long, value_name = "PEM", requires = "admin_client_key")]
    admin_client_cert: Option<PathBuf>,
    /// Private key of the client certificate
    #[arg(long, value_name = "PEM", requires = "admin_client_cert")]
    admin_client_key: Option<PathBuf>,
}

impl ClientArgs {
    /// What the flags leave open is taken from the `server`'s own settings.
    fn connector(&self, server: Option<&TlsSettings>) -> Result<TlsConnector> {
        let given = self
            .admin_client_cert
            .as_deref()
            .zip(self.admin_client_key.as_deref());
        let identity = given.or_else(|| {
            let server = server.filter(|server| server.tls_client_ca.is_some())?;
            server.tls_cert.as_deref().zip(server.tls_key.as_deref())
        });
        let chain = server.and_then(|server| server.tls_cert.as_deref());
        let ca = self.admin_ca.as_deref();
        // The chain stands in for a CA, so that the system need have no roots.
        let mut config = (*ClientTls::load(ca.or(chain), identity)?.config()).clone();
        if let (None, Some(chain)) = (ca, chain) {
            let algorithms = config.crypto_provider().signature_verification_algorithms;
            let known = KnownCertificate::load(chain, algorithms)?;
            config.dangerous().set_certificate_verifier(Arc::new(known));
        }
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}

fn url_of(address: &str, default_scheme: &str) -> Result<Uri> {
    let url = match address.contains("://") {
        true => address.parse::<Uri>(),
        false => format!("{default_scheme}://{address}").parse(),
    };
    let url = url.ok().filter(|url| url.host().is_some());
    url.context("--admin must be a URL such as http://127.0.0.1:7778")
}

pub fn is_listening(address: &str) -> Result<bool> {
    let url = url_of(address, "http")?;
    let mut sockets = (host_of(&url), port_of(&url))
        .to_socket_addrs()
        .into_iter()
        .flatten();
    Ok(
        sockets
            .any(|socket| std::net::TcpStream::connect_timeout(&socket, CONNECT_TIMEOUT).is_ok()),
    )
}

pub struct Client {
    runtime: Runtime,
    url: Uri,
    token: Option<Token>,
    tls: Option<TlsConnector>,
}

impl Client {
    /// `address` is a URL, or a host and port as `serve --admin` takes them.
    pub fn new(address: &str, args: &ClientArgs) -> Result<Self> {
        // A URL says how to connect. A bare address is that of the configured server.
        let is_url = address.contains("://");
        let server = (!is_url)
            .then(config::of_server::<TlsSettings>)
            .transpose()?;
        let server = server.filter(|server| server.tls_cert.is_some());
        let has_tls =
            server.is_some() || args.admin_ca.is_some() || args.admin_client_cert.is_some();
        let url = url_of(address, if has_tls { "https" } else { "http" })?;
        let tls = match url.scheme_str() {
            Some("http") => None,
            Some("https") => Some(args.connector(server.as_ref())?),
            _ => bail!("--admin must begin with http:// or https://"),
        };
        Ok(Self {
            runtime: Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .build()?,
            url,
            token: args
                .admin_token_file
                .as_deref()
                .map(Token::load)
                .transpose()?,
            tls,
        })
    }

    /// Sends a small request, and gives the JSON of a successful answer.
    pub fn call(&self, method: &str, target: &str, body: &[u8]) -> Result<Value> {
        let response = self.send(method, target, &[], |writer| {
            io::Write::write_all(writer, body)
        })?;
        json(successful(response)?)
    }

    pub fn download(&self, target: &str) -> Result<BodyReader> {
        successful(self.send("GET", target, &[], |_| Ok(()))?)
    }

    /// Sends a request whose body `write` makes, and gives the answer whatever its status.
    pub fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, String)],
        write: impl FnOnce(&mut BodyWriter) -> io::Result<()>,
    ) -> Result<Response<BodyReader>> {
        let unreachable = || format!("cannot reach nudra's admin listener at {}", self.url);
        let connecting = async { tokio::time::timeout(CONNECT_TIMEOUT, self.connect()).await? };
        let mut connection = self
            .runtime
            .block_on(connecting)
            .with_context(unreachable)?;

        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{target}", self.url.path().trim_end_matches('/')))
            .header(
                header::HOST,
                self.url
                    .authority()
                    .map_or("", |authority| authority.as_str()),
            );
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, token.authorization());
        }
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let handle = self.runtime.handle();
        let (mut writer, body) = stream::channel(handle.clone());
        let answer = self
            .runtime
            .spawn(connection.send_request(request.body(body)?));
        match write(&mut writer).and_then(|()| writer.finish()) {
            // The answer says why the listener stopped reading.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            _ => {}
        }
        let response: Response<Incoming> = self.runtime.block_on(answer)?.with_context(|| {
            format!(
                "no answer from {}: is that the admin listener, is http or https right, and does it demand another --admin-client-cert?",
                self.url
            )
        })?;
        Ok(response.map(|body| BodyReader::new(handle.clone(), body)))
    }

    async fn connect(&self) -> Result<SendRequest<StreamedBody>> {
        let host = host_of(&self.url);
        let socket = TcpStream::connect((host, port_of(&self.url))).await?;
        socket.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                handshake(
                    tls.connect(ServerName::try_from(host.to_owned())?, socket)
                        .await?,
                )
                .await
            }
            None => handshake(socket).await,
        }
    }
}

async fn handshake(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<SendRequest<StreamedBody>> {
    let (sender, connection) = http1::handshake(TokioIo::new(io)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// The body of a 2xx answer. Any other becomes an error with its problem's `detail`.
pub fn successful(response: Response<BodyReader>) -> Result<BodyReader> {
    let status = response.status();
    if status.is_success() {
        return Ok(response.into_body());
    }
    let problem = json(response.into_body()).unwrap_or_default();
    match problem["detail"].as_str() {
        Some(detail) => bail!("{detail}"),
        None => bail!("the answer is {status}: is that nudra's admin listener?"),
    }
}

/// An empty body is `null`.
pub fn json(body: impl Read) -> Result<Value> {
    match &io::read_to_string(body)?[..] {
        "" => Ok(Value::Null),
        text => serde_json::from_str(text)
            .context("the answer is not JSON: is that nudra's admin listener?"),
    }
}
