//! A three-node etcd, loaded through its gRPC interface by the same generator as nudra.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result};
use nudra_load::{Header, Step, Target, Text};
use tempfile::TempDir;

use super::{CALL_TIMEOUT, free_addresses};
use crate::Rig;
use crate::process::Process;

const NODES: usize = 3;

pub struct Etcd {
    nodes: Vec<Process>,
    client_addresses: Vec<SocketAddr>,
    _dir: TempDir,
}

impl Etcd {
    pub fn start(rig: &Rig) -> Result<Self> {
        let dir = rig.scratch()?;
        let mut client_addresses = free_addresses(2 * NODES)?;
        let peers = client_addresses.split_off(NODES);
        let members: Vec<String> = (0..NODES)
            .map(|node| format!("node{node}=http://{}", peers[node]))
            .collect();
        let spawn = |node: usize| {
            let arguments = [
                format!("--name=node{node}"),
                format!("--data-dir={}/{node}", dir.path().display()),
                format!("--listen-client-urls=http://{}", client_addresses[node]),
                format!("--advertise-client-urls=http://{}", client_addresses[node]),
                format!("--listen-peer-urls=http://{}", peers[node]),
                format!("--initial-advertise-peer-urls=http://{}", peers[node]),
                format!("--initial-cluster={}", members.join(",")),
                "--logger=zap".into(),
                "--log-level=error".into(),
            ];
            Process::spawn("etcd", &arguments, &rig.all_cores)
        };
        let nodes = (0..NODES).map(spawn).collect::<Result<_>>()?;
        Ok(Self {
            nodes,
            client_addresses,
            _dir: dir,
        })
    }

    /// Writing to the leader spares etcd the forwarding.
    pub fn leader(&mut self) -> Result<Target> {
        let leads = |address: &&SocketAddr| {
            metrics(**address).is_ok_and(|text| text.contains("\netcd_server_is_leader 1"))
        };
        let leader = self.nodes[0].until(|_| {
            self.client_addresses
                .iter()
                .find(leads)
                .context("there is no leader")
        })?;
        Target::new(&format!("http://{leader}"))
    }

    pub fn targets(&self) -> Result<Vec<Target>> {
        let target = |address| Target::new(&format!("http://{address}"));
        self.client_addresses.iter().map(target).collect()
    }

    pub fn wait_until_idle(&self) -> Result<()> {
        self.nodes.iter().try_for_each(Process::wait_until_idle)
    }
}

/// `KV.Put` of `value` under a SUPI. A call that fails has no message in its answer, and a short
/// message begins with four zeros.
pub fn put(supi: &str, value: Vec<u8>) -> Step {
    call("put", "Put", supi, bytes_field(2, &value)).answer_holds("\0\0\0\0")
}

/// `KV.Range` of one SUPI. The answer repeats the key only if it is there.
pub fn range(supi: &str) -> Step {
    call("range", "Range", supi, Vec::new()).answer_holds(Text::template(supi))
}

/// A call whose message is the key and then `fields`.
fn call(name: &str, method: &str, supi: &str, fields: Vec<u8>) -> Step {
    let key = Text::template(supi);
    let body = Text::computed(move |draw, out| {
        let mut message = bytes_field(1, &key.render(draw));
        message.extend_from_slice(&fields);
        out.push(0);
        out.extend_from_slice(&(message.len() as u32).to_be_bytes());
        out.extend_from_slice(&message);
    });
    Step::new(name, "POST", format!("/etcdserverpb.KV/{method}"), &[200])
        .header(Header::new("te", "trailers"))
        .body("application/grpc", body)
}

/// A length-delimited field of Protocol Buffers.
fn bytes_field(number: u8, bytes: &[u8]) -> Vec<u8> {
    let mut field = vec![number << 3 | 2];
    let mut len = bytes.len();
    while len > 0x7f {
        field.push(len as u8 | 0x80);
        len >>= 7;
    }
    field.push(len as u8);
    field.extend_from_slice(bytes);
    field
}

/// Over HTTP/1, since etcd takes all plain HTTP/2 for gRPC.
fn metrics(address: SocketAddr) -> Result<String> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(CALL_TIMEOUT))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}
