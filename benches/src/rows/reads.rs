//! What a read of subscription data costs.

use anyhow::Result;
use nudra_load::{Header, Plan};

use super::{HEAP_MIB_MAX, Lines};
use crate::Rig;
use crate::measure::{Sample, Server, compare_reads};
use crate::results::Bound::{AtLeast, AtMost};
use crate::results::{Line, Series};
use crate::servers::nudra::{Nudra, Serve};
use crate::servers::web::StaticFile;

/// nudra on the usual subscribers.
pub fn serve(rig: &Rig) -> Result<Serve> {
    Ok(Serve::new(rig, &rig.subscribers(rig.options.size)?.dir))
}

/// nudra on the same subscribers, with their keys sealed.
pub fn serve_sealed(rig: &Rig) -> Result<Serve> {
    let serve = Serve::new(rig, &rig.sealed_subscribers(rig.options.size)?.dir);
    Ok(serve.with(["--key-file".as_ref(), rig.key_file()?.as_path()]))
}

/// GETs of random authentication-subscriptions.
pub fn plain_get(rig: &Rig, server: &Server) -> Plan {
    server.reads(
        rig.population.auth(),
        rig.options.size,
        rig.options.read_seconds,
    )
}

/// One round of plain GETs on a server of its own, since only one can open a data directory.
pub fn start_and_get(rig: &Rig, serve: &Serve, headers: &[Header]) -> Result<Sample> {
    let nudra = serve.start()?;
    let mut plan = plain_get(rig, &nudra);
    plan.headers.extend_from_slice(headers);
    nudra.warm_up(&plan)?;
    let sample = nudra.measure(&plan)?;
    nudra.stop()?;
    Ok(sample)
}

/// nudra, and two web servers with one of its documents as a file.
pub struct Contest {
    nudra: Nudra,
    peers: [Server; 2],
    file: StaticFile,
}

impl Contest {
    pub fn start(rig: &Rig) -> Result<Self> {
        let nudra = serve(rig)?.start()?;
        let file = StaticFile::like_plain_get(rig, &nudra)?;
        Ok(Self {
            nudra,
            peers: [file.nghttpd(rig)?, file.h2o(rig)?],
            file,
        })
    }

    /// nudra, nghttpd and h2o, each with the same load.
    pub fn sides(&self, rig: &Rig) -> [(&Server, Plan); 3] {
        let [nghttpd, h2o] = self.peers.each_ref().map(|peer| {
            (
                peer,
                Plan {
                    flows: vec![self.file.step.clone().into()],
                    ..plain_get(rig, peer)
                },
            )
        });
        [(&self.nudra, plain_get(rig, &self.nudra)), nghttpd, h2o]
    }
}

pub fn get(rig: &Rig) -> Lines {
    let sealed = serve_sealed(rig)?.start()?;
    let contest = Contest::start(rig)?;
    let [nudra, nghttpd, h2o] = contest.sides(rig);
    let sides = [nudra, (&*sealed, plain_get(rig, &sealed)), nghttpd, h2o];
    let [nudra, sealed, nghttpd, h2o] = compare_reads(rig, sides)?;
    let what = "GET authentication-subscription, server CPU a request";
    Ok(vec![
        Line::ratio(
            what,
            Series::cpu("nudra", &nudra),
            Series::cpu("nghttpd", &nghttpd),
        )
        .must(AtMost(0.5))
        .aim(AtMost(0.4)),
        Line::ratio(
            what,
            Series::cpu("sealed", &sealed),
            Series::cpu("nghttpd", &nghttpd),
        )
        .must(AtMost(0.65))
        .aim(AtMost(0.5)),
        Line::figure("top rate", Series::rate("sealed", &sealed)),
        Line::ratio(what, Series::cpu("nudra", &nudra), Series::cpu("h2o", &h2o)).aim(AtMost(1.0)),
        Line::ratio(
            "top rate",
            Series::rate("nudra", &nudra),
            Series::rate("nghttpd", &nghttpd),
        ),
        Line::ratio(
            "top rate",
            Series::rate("nudra", &nudra),
            Series::rate("h2o", &h2o),
        ),
        Line::figure("heap under reads", Series::heap("nudra", &nudra)).must(AtMost(HEAP_MIB_MAX)),
    ])
}

pub fn filters(rig: &Rig) -> Lines {
    let nudra = serve(rig)?.start()?;
    let population = &rig.population;
    let steps = [
        population.auth(),
        population.sm_data(),
        population.datasets(),
    ];
    let sides = steps.map(|step| {
        (
            &*nudra,
            nudra.reads(step, rig.options.size, rig.options.read_seconds),
        )
    });
    let [plain, sm_data, datasets] = compare_reads(rig, sides)?;
    nudra.stop()?;
    let line = |what, samples| {
        Line::ratio(
            what,
            Series::cpu("this", samples),
            Series::cpu("plain GET", &plain),
        )
        .must(AtMost(2.5))
        .aim(AtMost(1.5))
    };
    Ok(vec![
        line("GET sm-data with slice and DNN filters, CPU", &sm_data),
        line("GET with `dataset-names=AM,SMF_SEL`, CPU", &datasets),
    ])
}

/// Of am-data, since an authentication-subscription has no address by GPSI.
pub fn gpsi(rig: &Rig) -> Lines {
    /// The GPSI of a generated subscriber.
    const GPSI: &str = "msisdn-1555$key";
    let nudra = serve(rig)?.start()?;
    let population = &rig.population;
    let by_supi = population.am_data().answer_holds(GPSI);
    let by_gpsi = by_supi.clone().at(population
        .provisioned_data("/am-data")
        .replace(&population.supi(), GPSI));
    let sides = [by_gpsi, by_supi].map(|step| {
        (
            &*nudra,
            nudra.reads(step, rig.options.size, rig.options.read_seconds),
        )
    });
    let [by_gpsi, by_supi] = compare_reads(rig, sides)?;
    nudra.stop()?;
    let by_gpsi = Series::cpu("by GPSI", &by_gpsi);
    let by_supi = Series::cpu("by SUPI", &by_supi);
    Ok(vec![
        Line::ratio("GET am-data, CPU", by_gpsi, by_supi).must(AtMost(2.0)),
    ])
}

pub fn workers(rig: &Rig) -> Lines {
    let one = serve(rig)?;
    let sides = [one.clone().workers(2).on(&rig.two_server_cores), one];
    let [two, one] = rig.alternate(|side| start_and_get(rig, &sides[side], &[]))?;
    let two = Series::cpu("two workers", &two);
    let one = Series::cpu("one", &one);
    Ok(vec![
        Line::ratio("GET, server CPU a request", two, one)
            .must(AtMost(1.15))
            .aim(AtMost(1.05)),
    ])
}

pub fn metrics(rig: &Rig) -> Lines {
    let with = serve(rig)?;
    let sides = [with.clone(), with.with(["--no-metrics"])];
    let [with, without] = rig.alternate(|side| start_and_get(rig, &sides[side], &[]))?;
    Ok(vec![
        Line::ratio(
            "GET, top rate",
            Series::rate("metrics", &with),
            Series::rate("none", &without),
        )
        .must(AtLeast(0.97)),
        // A rate would hide the cost if the client were the limit.
        Line::ratio(
            "GET, CPU",
            Series::cpu("metrics", &with),
            Series::cpu("none", &without),
        )
        .must(AtMost(1.0 / 0.97)),
    ])
}
