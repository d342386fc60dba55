//! One thread's share of a run: begins flows when they are due, and checks their answers.

use std::num::NonZero;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::http2::{self, Answer, Block, Connection, Request};
use crate::keys::KeySource;
use crate::{Draw, Limit, Pace, Plan, Report};

/// The longest sleep, and so the delay in noticing a timeout.
const SLEEP_MAX: Duration = Duration::from_millis(50);
/// A run that has gone this wrong is not worth finishing.
const ERRORS_MAX: u64 = 1000;

/// A flow at one of its steps.
#[derive(Clone, Copy)]
struct Job {
    draw: Draw,
    flow: usize,
    step: usize,
    flow_due: Instant,
    step_due: Instant,
}

pub(crate) struct Driver<'a> {
    plan: &'a Plan,
    connections: Vec<Connection<Job>>,
    /// By connection, flow and step.
    blocks: Vec<Vec<Vec<Block>>>,
    keys: KeySource,
    first_serial: u64,
    /// The run's flows are numbered, and the threads take them in turn.
    next_flow: u64,
    next_connection: usize,
    /// Flows whose next step is to be sent.
    continuing: Vec<Job>,
    path: Vec<u8>,
    body: Vec<u8>,
    report: Report,
}

impl<'a> Driver<'a> {
    pub fn connect(plan: &'a Plan, share: usize, first_serial: u64) -> Result<Self> {
        let keys = KeySource::new(&plan.keys, plan.seed.wrapping_add(share as u64))?;
        let mut connections = Vec::new();
        let mut blocks = Vec::new();
        for index in (share..plan.connections).step_by(plan.threads) {
            let mut connection =
                Connection::open(&plan.targets[index % plan.targets.len()], plan.timeout)?;
            let mut of_flows = Vec::new();
            for flow in &plan.flows {
                let of_steps = flow.steps.iter().map(|step| {
                    connection.prepare(step.method, &[&plan.headers[..], &step.headers].concat())
                });
                of_flows.push(of_steps.collect());
            }
            connections.push(connection);
            blocks.push(of_flows);
        }
        Ok(Self {
            plan,
            connections,
            blocks,
            keys,
            first_serial,
            next_flow: share as u64,
            next_connection: 0,
            continuing: Vec::new(),
            path: Vec::new(),
            body: Vec::new(),
            report: Report::new(&plan.flows),
        })
    }

    pub fn run(mut self, start: Instant) -> Report {
        // The default slack would send each request of a fixed rate 50 µs late. Without this
        // call the run is only less exact.
        let _ = rustix::thread::set_current_timer_slack(NonZero::new(1));
        if let Err(error) = self.drive(start) {
            self.report.fail(|| format!("{error:#}"));
        }
        self.report.elapsed = start.elapsed();
        self.report
    }

    fn drive(&mut self, start: Instant) -> Result<()> {
        loop {
            self.begin_due_flows(start)?;
            let now = Instant::now();
            let due = self.next_due(start, now);
            let oldest = self
                .connections
                .iter()
                .filter_map(Connection::oldest)
                .map(|job| job.step_due)
                .min();
            if (due.is_none() && oldest.is_none()) || self.report.errors >= ERRORS_MAX {
                return Ok(());
            }
            let waited = oldest.or(due).map_or(Duration::ZERO, |since| now - since);
            ensure!(
                waited < self.plan.timeout,
                "a request is unanswered after {:?}",
                self.plan.timeout
            );
            let can_begin = (0..self.connections.len()).any(|index| self.has_room(index));
            let sleep = match due {
                _ if self.plan.spin => Duration::ZERO,
                Some(due) if can_begin => SLEEP_MAX.min(due - now),
                _ => SLEEP_MAX,
            };
            http2::wait(&mut self.connections, sleep)?;
            for index in 0..self.connections.len() {
                if self.connections[index].is_ready() {
                    self.receive(index)?;
                    // Refilled at once, so that the server works while the others are read.
                    if matches!(self.plan.pace, Pace::ClosedLoop) {
                        self.fill(index, start, Instant::now())?;
                    }
                    self.connections[index].flush()?;
                }
            }
        }
    }

    /// When the next flow should begin, unless the run is over.
    fn next_due(&self, start: Instant, now: Instant) -> Option<Instant> {
        let due = match self.plan.pace {
            Pace::ClosedLoop => now,
            Pace::Fixed(rate) | Pace::Offered(rate) => {
                start + Duration::from_secs_f64(self.next_flow as f64 / rate)
            }
        };
        match self.plan.limit {
            Limit::Time(time) => due - start < time,
            Limit::Flows(flows) => self.next_flow < flows,
        }
        .then_some(due)
    }

    fn has_room(&self, index: usize) -> bool {
        let connection = &self.connections[index];
        connection.in_flight() < self.plan.streams.min(connection.streams_max())
    }

    /// What is due at one moment goes to one connection if it fits, to save system calls.
    fn begin_due_flows(&mut self, start: Instant) -> Result<()> {
        let now = Instant::now();
        let first = self.next_connection;
        let count = self.connections.len();
        for index in (first..first + count).map(|index| index % count) {
            if self.fill(index, start, now)? {
                self.connections[index].flush()?;
                self.next_connection = index + 1;
            }
        }
        while matches!(self.plan.pace, Pace::Offered(_))
            && self.next_due(start, now).is_some_and(|due| due <= now)
        {
            self.next_flow += self.plan.threads as u64;
            self.report.unsent += 1;
        }
        Ok(())
    }

    /// Returns whether any flow began.
    fn fill(&mut self, index: usize, start: Instant, now: Instant) -> Result<bool> {
        let before = self.next_flow;
        while self.has_room(index)
            && let Some(due) = self.next_due(start, now).filter(|due| *due <= now)
        {
            let draw = Draw {
                key: self.keys.key(self.next_flow),
                serial: self.first_serial + self.next_flow,
            };
            self.next_flow += self.plan.threads as u64;
            let flow = self.choose_flow();
            self.send(
                index,
                Job {
                    draw,
                    flow,
                    step: 0,
                    flow_due: due,
                    step_due: due,
                },
            )?;
        }
        Ok(self.next_flow != before)
    }

    fn choose_flow(&mut self) -> usize {
        let mut weights = self.plan.flows.iter().map(|flow| flow.weight);
        let lot = self.keys.below(weights.clone().sum());
        let mut sum = 0;
        let chosen = weights.position(|weight| {
            sum += weight;
            lot < sum
        });
        chosen.expect("the lot is below the sum")
    }

    fn send(&mut self, index: usize, job: Job) -> Result<()> {
        let step = &self.plan.flows[job.flow].steps[job.step];
        self.path.clear();
        step.path.append_to(&mut self.path, job.draw);
        let body = step.body.as_ref().map(|body| {
            self.body.clear();
            body.append_to(&mut self.body, job.draw);
            self.body.as_slice()
        });
        let block = self.blocks[index][job.flow][job.step];
        self.connections[index].send(
            Request {
                block,
                path: &self.path,
                body,
            },
            job,
        )
    }

    fn receive(&mut self, index: usize) -> Result<()> {
        let Self {
            plan,
            report,
            continuing,
            body: scratch,
            ..
        } = self;
        // All answers of one read arrived by the time of the first.
        let mut arrival = None;
        self.connections[index].receive(|job: Job, answer: Result<Answer<'_>, String>| {
            let now = *arrival.get_or_insert_with(Instant::now);
            let steps = &plan.flows[job.flow].steps;
            let step = &steps[job.step];
            let checked = match answer {
                Ok(Answer { status: 503, .. }) if step.sheddable => {
                    return report.step(job.flow, job.step).shed += 1;
                }
                Ok(answer) => step.check(job.draw, answer.status, answer.body, scratch),
                Err(cause) => Err(cause),
            };
            if let Err(cause) = checked {
                let path = || String::from_utf8_lossy(&step.path.render(job.draw)).into_owned();
                return report.fail(|| format!("{} {}: {cause}", step.method, path()));
            }
            report.step(job.flow, job.step).record(now - job.step_due);
            if job.step + 1 < steps.len() {
                continuing.push(Job {
                    step: job.step + 1,
                    step_due: now,
                    ..job
                });
            } else {
                report.flows.record(now - job.flow_due);
            }
        })?;
        while let Some(job) = self.continuing.pop() {
            self.send(index, job)?;
        }
        Ok(())
    }
}
