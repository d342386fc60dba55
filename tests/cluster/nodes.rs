//! Starts, stops and asks the nodes of one cluster.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, MutexGuard};

use nudra_testkit::load::{Endpoints, Step};
use nudra_testkit::{Server, ServerBuilder, Signal, TempDir, Value, wait_for};

use super::relay::Relay;
use super::*;

pub const THREE: &[u64] = &[1, 2, 3];
const ID_MAX: u64 = 5;
/// One for each of three nodes.
const WRITERS: usize = 3;

static DISK_SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/shim/preload.rs");
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("libdisk.so");
    nudra_testkit::build_preload(source, &library)
});

pub struct Cluster {
    /// Before `directory`, so that the processes end before their files go.
    running: Mutex<BTreeMap<u64, Server>>,
    directory: TempDir,
    host: Ipv4Addr,
    /// By caller and callee.
    relays: BTreeMap<(u64, u64), Relay>,
}

impl Cluster {
    /// With no node running.
    pub fn new() -> Self {
        let mut cluster = Self {
            running: Mutex::default(),
            directory: temp_dir(),
            host: load::private_loopback(),
            relays: BTreeMap::new(),
        };
        for from in 1..=ID_MAX {
            for to in (1..=ID_MAX).filter(|&to| to != from) {
                cluster
                    .relays
                    .insert((from, to), Relay::to(cluster.peer_address(to)));
            }
        }
        cluster
    }

    pub fn of_three() -> Self {
        let cluster = Self::new();
        cluster.start_three();
        cluster
    }

    /// Three nodes that obey [`Cluster::set_disk`].
    pub fn with_faulty_disks() -> Self {
        let cluster = Self::new();
        THREE
            .iter()
            .for_each(|&id| cluster.start_with_faulty_disk(id));
        cluster.wait_until_settled(THREE);
        cluster
    }

    pub fn start_with_faulty_disk(&self, id: u64) {
        let member = self.member(id, THREE).env("LD_PRELOAD", &*DISK_SHIM);
        self.start_as(id, member.env("DISK_FAULT", self.disk_order(id)));
    }

    /// `slow`, `hung` or `full`, perhaps with a part of the files' names; or nothing.
    pub fn set_disk(&self, id: u64, fault: &str) {
        std::fs::write(self.disk_order(id), fault).unwrap();
    }

    fn disk_order(&self, id: u64) -> PathBuf {
        self.directory.path().join(format!("disk-{id}"))
    }

    pub fn start_three(&self) {
        THREE.iter().for_each(|&id| self.start(id));
        self.wait_until_settled(THREE);
    }

    pub fn peer_address(&self, id: u64) -> SocketAddr {
        (self.host, 7780 + id as u16).into()
    }

    pub fn data_dir(&self, id: u64) -> PathBuf {
        self.directory.path().join(id.to_string())
    }

    /// The node's command line, without the flags of a cluster.
    pub fn single(&self, id: u64) -> ServerBuilder {
        let address = format!("{}:0", self.host);
        Server::builder(binary())
            .data_dir(self.data_dir(id))
            .args(["--listen", &address, "--admin", &address, "--no-pin"])
            .args(["--shards", "3", "--overlay-bytes", "2MiB"])
    }

    pub fn member(&self, id: u64, peers: &[u64]) -> ServerBuilder {
        let peers = peers.iter().map(|&peer| {
            let relay = self.relays.get(&(id, peer));
            format!(
                "{peer}={}",
                relay.map_or(self.peer_address(id), |relay| relay.address)
            )
        });
        self.single(id).args([
            "--node-id",
            &id.to_string(),
            "--peers",
            &Vec::from_iter(peers).join(","),
        ])
    }

    pub fn start(&self, id: u64) {
        self.start_as(id, self.member(id, THREE));
    }

    pub fn start_as(&self, id: u64, builder: ServerBuilder) {
        let server = builder.start();
        assert!(self.running().insert(id, server).is_none());
    }

    pub fn kill(&self, id: u64) {
        self.take(id).kill();
    }

    pub fn terminate(&self, id: u64) {
        assert!(self.take(id).terminate().success());
    }

    pub fn signal(&self, id: u64, signal: Signal) {
        self.running().get_mut(&id).unwrap().signal(signal);
    }

    pub fn wipe(&self, id: u64) {
        self.kill(id);
        std::fs::remove_dir_all(self.data_dir(id)).unwrap();
    }

    /// Cuts the links for which `is_cut(caller, callee)` holds, and mends the others.
    pub fn cut(&self, is_cut: impl Fn(u64, u64) -> bool) {
        for (&(from, to), relay) in &self.relays {
            relay.set_cut(is_cut(from, to), is_cut(from, to));
        }
    }

    pub fn isolate(&self, id: u64) {
        self.cut(|from, to| from == id || to == id);
    }

    /// Nothing that the node sends arrives, though it gets all that is sent to it.
    pub fn silence(&self, id: u64) {
        for (&(from, to), relay) in &self.relays {
            relay.set_cut(from == id, to == id);
        }
    }

    /// Moves the node this far from all others.
    pub fn delay(&self, id: u64, round_trip: Duration) {
        for (&(from, to), relay) in &self.relays {
            let is_its = from == id || to == id;
            relay.set_round_trip(round_trip * u32::from(is_its));
        }
    }

    pub fn mend(&self) {
        self.delay(1, Duration::ZERO);
        self.cut(|_, _| false);
    }

    #[track_caller]
    pub fn node(&self, id: u64) -> Endpoints {
        self.if_running(id).expect("the node is down")
    }

    pub fn if_running(&self, id: u64) -> Option<Endpoints> {
        self.running().get(&id).map(Server::endpoints)
    }

    pub fn logs(&self, id: u64) -> String {
        self.running()[&id].logs()
    }

    pub fn status(&self, id: u64) -> Value {
        self.node(id).admin.get("/cluster").expect(200).json()
    }

    pub fn is_ready(&self, id: u64) -> bool {
        self.node(id).admin.get("/readyz").status == 200
    }

    /// A subcommand, sent to this node.
    pub fn command(&self, id: u64, words: &[&str]) -> Program {
        nudra()
            .args(words)
            .args(["--admin", &self.node(id).admin.origin()])
    }

    /// The leader of a random shard.
    pub fn some_leader(&self) -> u64 {
        wait_for("a leader", || {
            self.status(1)["shards"][fastrand::usize(..3)]["leader"].as_u64()
        })
    }

    /// Each of `ids` is ready, and knows of these members and no others.
    #[track_caller]
    pub fn wait_until_settled(&self, ids: &[u64]) {
        let expected = Vec::from_iter(ids.iter().map(|id| json!([id, true, true])));
        for &id in ids {
            eventually(&format!("node {id} to see {ids:?} settled"), || {
                let status = self.status(id);
                let nodes = status["nodes"].as_array().unwrap().iter();
                let seen =
                    nodes.map(|node| json!([node["id"], node["settled"], node["reachable"]]));
                Vec::from_iter(seen) == expected && self.is_ready(id)
            });
        }
    }

    pub fn prepare_ledger(&self) -> Ledger {
        Ledger::prepare(&self.node(1), WRITERS)
    }

    /// Clients that each keep to one of the first three nodes, and wait while it is down.
    pub fn clients<'a>(
        &'a self,
        count: usize,
        act: impl Fn(usize, &Endpoints) + Copy + Send + 'a,
    ) -> impl Iterator<Item = Step<'a>> {
        (0..count).map(move |client| -> Step<'a> {
            Box::new(move || match self.if_running(THREE[client % 3]) {
                Some(node) => act(client, &node),
                None => load::back_off(),
            })
        })
    }

    /// Runs `main` while the ledger's writers write, one through each node.
    pub fn under_load(&self, ledger: &Ledger, main: impl FnOnce()) {
        let writers = self.clients(WRITERS, |writer, node| _ = ledger.write(writer, node));
        repeat_during(writers, || {
            ledger.wait_for_writes(30);
            main();
            ledger.wait_for_writes(30);
        });
    }

    /// Nothing is lost on any of these nodes, and their directories are sound once they stop.
    pub fn audit_and_stop(&self, ledger: &Ledger, ids: &[u64]) -> usize {
        ids.iter().for_each(|&id| ledger.audit(&self.node(id).sbi));
        let callbacks = ledger.audit_callbacks();
        for &id in ids {
            self.terminate(id);
            nudra()
                .args(["verify", "--data"])
                .arg(self.data_dir(id))
                .run()
                .expect_success();
        }
        callbacks
    }

    fn take(&self, id: u64) -> Server {
        self.running().remove(&id).expect("the node is down")
    }

    fn running(&self) -> MutexGuard<'_, BTreeMap<u64, Server>> {
        self.running.lock().unwrap()
    }
}
