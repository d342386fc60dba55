//! The load generator's command line.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use nudra_load::scenario::{Population, Scenario};
use nudra_load::{Header, Keys, Limit, Pace, Plan, Report, Target, parse_seconds};

/// Puts HTTP/2 load on a UDR or UDSF, checks the answers, and reports rate and latency.
///
/// Scenarios that write change the server's data: aim them at test subscribers only.
#[derive(Parser)]
#[command(version)]
struct Options {
    /// The API root, such as http://127.0.0.1:7777; several share the connections
    #[arg(value_name = "URL", required = true)]
    targets: Vec<String>,
    #[arg(short, long, value_name = "NAME", default_value = "auth")]
    scenario: Scenario,
    /// How many subscribers or records to spread the load over
    #[arg(short, long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    keys: u64,
    /// The number of the first
    #[arg(long, value_name = "N", default_value_t = 1)]
    first_key: u64,
    /// Skew the keys by Zipf's law, such as 0.99 [default: uniform]
    #[arg(long, value_name = "EXPONENT")]
    zipf: Option<f64>,
    /// Take each key once and in order, to fill a store
    #[arg(long, conflicts_with_all = ["zipf", "seconds", "warm_up"])]
    each_key: bool,
    /// Begin this many flows a second, whatever the answers do [default: a closed loop]
    #[arg(short, long, value_name = "N")]
    rate: Option<f64>,
    /// How long to measure
    #[arg(short = 'd', long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    seconds: Duration,
    /// Unmeasured load beforehand
    #[arg(long, value_name = "SECONDS", value_parser = parse_warm_up)]
    warm_up: Option<Duration>,
    /// Connections, over all targets and threads
    #[arg(short, long, value_name = "N", default_value_t = 8)]
    connections: usize,
    /// Most requests in flight on each connection
    #[arg(short = 'm', long, value_name = "N", default_value_t = 32)]
    streams: usize,
    /// Threads that share the connections
    #[arg(short, long, value_name = "N", default_value_t = 1)]
    threads: usize,
    /// Poll without sleeping: exact latencies, for a whole core a thread
    #[arg(long)]
    spin: bool,
    /// End the run if a request is unanswered for this long
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    timeout: Duration,
    /// Makes the keys the same on each run
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Send this with every request, such as 'authorization: Bearer …'
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = parse_header)]
    headers: Vec<Header>,
    /// Trust this CA instead of the system's roots
    #[arg(long, value_name = "PEM")]
    tls_ca: Option<PathBuf>,
    /// Present this client certificate
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Print the manual page
    #[arg(long, hide = true, exclusive = true)]
    man_page: bool,
    #[command(flatten)]
    population: Population,
}

fn parse_warm_up(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(0.0) => Ok(Duration::ZERO),
        _ => parse_seconds(text),
    }
}

fn parse_header(text: &str) -> Result<Header, &'static str> {
    let is_valid = |(name, value): &(&str, &str)| {
        http::HeaderName::try_from(*name).is_ok() && http::HeaderValue::try_from(*value).is_ok()
    };
    let (name, value) = text
        .split_once(':')
        .filter(is_valid)
        .ok_or("expected NAME: VALUE")?;
    Ok(Header::new(name, value.trim()))
}

impl Options {
    fn plan(&self) -> Result<Plan> {
        let identity = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let target = |url: &String| Target::with_tls(url, self.tls_ca.as_deref(), identity);
        let targets = self
            .targets
            .iter()
            .map(target)
            .collect::<Result<Vec<_>>>()?;
        let range = self.first_key..=self.first_key.saturating_add(self.keys - 1);
        let (keys, limit) = match self.zipf {
            Some(exponent) => (Keys::Zipf(range, exponent), Limit::Time(self.seconds)),
            None if self.each_key => (Keys::Sequential(range), Limit::Flows(self.keys)),
            None => (Keys::Uniform(range), Limit::Time(self.seconds)),
        };
        let flows = self.population.flows(self.scenario);
        let mut base = Plan::new(&targets[0], flows[0].clone(), keys, limit);
        base.headers.retain(|usual| {
            self.headers
                .iter()
                .all(|given| given.name() != usual.name())
        });
        Ok(Plan {
            targets,
            flows,
            headers: [&base.headers[..], &self.headers].concat(),
            pace: self.rate.map_or(Pace::ClosedLoop, Pace::Fixed),
            connections: self.connections,
            streams: self.streams,
            threads: self.threads,
            spin: self.spin,
            timeout: self.timeout,
            seed: self.seed.unwrap_or(base.seed),
            ..base
        })
    }

    fn measure(&self) -> Result<Report> {
        let plan = self.plan()?;
        if let Some(time) = self.warm_up.filter(|time| !time.is_zero()) {
            let report = Plan {
                limit: Limit::Time(time),
                seed: !plan.seed,
                ..plan.clone()
            }
            .run()?;
            if report.errors > 0 {
                return Ok(report);
            }
        }
        plan.run()
    }
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    if options.man_page {
        clap_mangen::Man::new(Options::command()).render(&mut io::stdout())?;
        return Ok(ExitCode::SUCCESS);
    }
    let report = options.measure()?;
    match options.json {
        true => writeln!(io::stdout(), "{:#}", report.to_json())?,
        false => writeln!(io::stdout(), "{report}")?,
    }
    Ok(if report.errors == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
