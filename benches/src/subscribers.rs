//! The subscribers that the rows are measured on, each set in one shard.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nudra_load::Flow;
use nudra_load::scenario::Scenario;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::Rig;
use crate::datasets::{Dataset, copy, disk_bytes, text};
use crate::process::Process;
use crate::servers::nudra::Serve;

const PLANS: u64 = 4;
/// A prime above any count of subscribers, so that multiplying by it shuffles their numbers.
const STRIDE: u128 = 2_654_435_761;
/// Makes the sets beyond `--size` sooner. Their pages may come out fuller, so `disk` uses none.
const LARGE_OVERLAY: [&str; 2] = ["--overlay-bytes", "1073741824"];

impl Rig {
    /// SIM cards on several plans, all registered. Rows change their SQNs and registrations.
    pub fn subscribers(&self, count: u64) -> Result<Dataset> {
        self.dataset(&format!("registered-{count}"), |dir| {
            self.import_cards(&self.nudra, dir, count)?;
            self.register_all(dir, count)
        })
    }

    /// The same, sealed with [`Self::key_file`].
    pub fn sealed_subscribers(&self, count: u64) -> Result<Dataset> {
        let plain = self.subscribers(count)?;
        self.dataset(&format!("sealed-{count}"), |dir| {
            let key_file = self.key_file()?;
            copy(&plain.dir, dir)?;
            let key = ["--new-key-file", text(&key_file)?];
            self.command(&[&["key", "rotate", "--data", text(dir)?], &key[..]].concat())?
                .finish()?;
            Ok(json!({}))
        })
    }

    pub fn key_file(&self) -> Result<PathBuf> {
        let file = self.datasets.join("key");
        if !file.exists() {
            self.command(&["key", "generate", text(&file)?])?.finish()?;
        }
        Ok(file)
    }

    /// As `--demo` makes them, with one plan and none registered.
    pub fn generated_subscribers(&self, count: u64) -> Result<Dataset> {
        self.dataset(&format!("generated-{count}"), |dir| {
            let serve = Serve::new(self, dir)
                .on(&self.all_cores)
                .with(["--demo", &count.to_string()]);
            let mut process = serve.spawn()?;
            process.wait_for_log("SBI listening")?;
            serve.await_ready(process)?.stop()?;
            Ok(json!({"disk_bytes": disk_bytes(dir)?}))
        })
    }

    /// Imported from an export of Open5GS, on several plans, and all registered.
    pub fn open5gs_subscribers(&self, count: u64) -> Result<Dataset> {
        self.dataset(&format!("open5gs-{count}"), |dir| {
            let scratch = self.scratch()?;
            let file = scratch.path().join("subscribers.json");
            let mut out = BufWriter::new(File::create(&file)?);
            (1..=count).try_for_each(|number| writeln!(out, "{}", open5gs_subscriber(number)))?;
            out.flush()?;
            let import = [
                "import",
                text(&file)?,
                "--shards",
                "1",
                "--data",
                text(dir)?,
            ];
            self.command(&import)?.finish()?;
            self.register_all(dir, count)
        })
    }

    /// `binary` is this nudra or an earlier one.
    pub fn import_cards(&self, binary: &Path, dir: &Path, count: u64) -> Result<()> {
        let scratch = self.scratch()?;
        let [cards, profile] = ["cards.csv", "plan.json"].map(|name| scratch.path().join(name));
        let run = |words: &[&str]| {
            let arguments = [words, &["--data", text(dir)?]].concat();
            Process::spawn(binary, &arguments, &self.all_cores)?.finish()
        };
        Serve::new(self, dir).binary(binary).start()?.stop()?;
        for plan in 0..PLANS {
            let name = format!("plan-{plan}");
            fs::write(&profile, profile_of(plan).to_string())?;
            run(&["profile", "set", &name, text(&profile)?])?;
            write_cards(
                &cards,
                count * plan / PLANS + 1..=count * (plan + 1) / PLANS,
            )?;
            run(&["import", text(&cards)?, "--profile", &name])?;
        }
        Ok(())
    }

    /// In scattered order, as UEs come, which leaves the pages partly empty.
    fn register_all(&self, dir: &Path, count: u64) -> Result<Value> {
        let shuffled = move |key| (u128::from(key) * STRIDE % u128::from(count)) as u64 + 1;
        let steps = self
            .registration()
            .steps
            .into_iter()
            .filter(|step| !step.is_read());
        let flow = Flow {
            steps: steps.map(|step| step.with_keys_mapped(shuffled)).collect(),
            weight: 1,
        };
        let overlay = LARGE_OVERLAY.iter().filter(|_| count > self.options.size);
        let nudra = Serve::new(self, dir)
            .on(&self.all_cores)
            .with(overlay)
            .start()?;
        nudra.fill(flow, count)?;
        nudra.stop()?;
        Ok(json!({"disk_bytes": disk_bytes(dir)?}))
    }

    pub fn registration(&self) -> Flow {
        self.population.flows(Scenario::Registration).remove(0)
    }
}

/// Ki and OPc.
pub fn card_keys(number: u64) -> [String; 2] {
    let secrets = digest(&SHA256, &number.to_be_bytes());
    let keys = secrets.as_ref().as_chunks().0;
    [keys[0], keys[1]].map(|key| format!("{:032x}", u128::from_be_bytes(key)))
}

fn write_cards(file: &Path, numbers: RangeInclusive<u64>) -> Result<()> {
    let mut out = BufWriter::new(File::create(file)?);
    writeln!(out, "imsi,msisdn,ki,opc")?;
    for number in numbers {
        let [ki, opc] = card_keys(number);
        writeln!(out, "00101{number:010},1555{number:010},{ki},{opc}")?;
    }
    Ok(out.flush()?)
}

/// Every plan has the slice and the DNN that the scenarios ask for.
fn profile_of(plan: u64) -> Value {
    let mut dnns = vec![json!({"name": "internet"})];
    dnns.extend((plan % 2 == 1).then(|| json!({"name": "ims", "5qi": 5})));
    let mut slices = vec![json!({"sst": 1, "dnns": dnns})];
    let company =
        json!({"sst": 2, "sd": "0000a1", "dnns": [{"name": "company", "sessionType": "IPV4"}]});
    slices.extend((plan == PLANS - 1).then_some(company));
    let downlink = format!("{} Mbps", 100 * (plan + 1));
    json!({"ambr": {"uplink": "50 Mbps", "downlink": downlink}, "slices": slices})
}

/// As the WebUI stores one, with an id for each part. Every tenth has a static address.
fn open5gs_subscriber(number: u64) -> Value {
    let plan = number % PLANS;
    let id = |part: u64| json!({"$oid": format!("{:08x}ce3d6f1ea1{:06x}", 0x6b00_0000 + number, (4 * number + part) % (1 << 24))});
    let ambr = json!({"downlink": {"value": 100 * (plan + 1), "unit": 2}, "uplink": {"value": 50, "unit": 2}});
    let session = |name: &str, index: u8, part| {
        let arp = json!({"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1});
        json!({"qos": {"index": index, "arp": arp}, "ambr": ambr, "_id": id(part), "name": name, "type": 3, "pcc_rule": []})
    };
    let mut sessions = vec![session("internet", 9, 1)];
    if number.is_multiple_of(10) {
        let address = std::net::Ipv4Addr::from(0x0A00_0000 + number as u32);
        sessions[0]["ue"] = json!({"ipv4": address});
    }
    sessions.extend((plan % 2 == 1).then(|| session("ims", 5, 2)));
    let [k, opc] = card_keys(number);
    json!({
        "_id": id(3), "ambr": ambr, "schema_version": 1, "msisdn": [format!("1555{number:010}")],
        "imeisv": [], "mme_host": [], "mme_realm": [], "purge_flag": [], "access_restriction_data": 32,
        "subscriber_status": 0, "operator_determined_barring": 0, "network_access_mode": 0,
        "subscribed_rau_tau_timer": 12, "imsi": format!("00101{number:010}"),
        "security": {"k": k, "amf": "8000", "op": null, "opc": opc, "sqn": 64},
        "slice": [{"_id": id(0), "sst": 1, "default_indicator": true, "session": sessions}], "__v": 0,
    })
}
