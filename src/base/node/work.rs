//! What a handler asks for: an answer now, a write on a shard's owner, or a thread of its own.

use nudra_net::Cancellation;
use nudra_storage::ShardId;

use super::Node;
use crate::base::data::Commit;
use crate::base::message::{Answer, Problem};

pub type Outcome = Result<Answer<'static>, Problem>;
type Job = Box<dyn FnMut(&mut Commit<'_, '_>) -> Outcome + Send>;
type SlowJob = Box<dyn FnOnce(&Caller) -> Outcome + Send>;
pub type Finish = Box<dyn FnOnce(Outcome) + Send>;

/// What pending work knows of the client that waits for it.
#[derive(Clone)]
pub struct Caller {
    /// The longest body that the client's buffers have room for.
    pub answer_bytes_max: usize,
    pub cancellation: Cancellation,
}

impl Caller {
    /// A caller that takes any answer, and stays for it.
    pub fn unlimited() -> Self {
        Self {
            answer_bytes_max: usize::MAX,
            cancellation: Cancellation::default(),
        }
    }

    /// A write asks this before it is committed, so that its answer is sure to be sent.
    pub fn check_room(&self, answer_bytes: usize) -> Result<(), Problem> {
        match answer_bytes <= self.answer_bytes_max {
            true => Ok(()),
            false => Err(Problem::needs_room(answer_bytes)),
        }
    }

    /// Long work asks this now and then.
    pub fn check_wanted(&self) -> Result<(), Problem> {
        match self.cancellation.is_cancelled() {
            true => Err(Problem::congestion("the request was cancelled")),
            false => Ok(()),
        }
    }
}

pub enum Work<'a> {
    Done(Answer<'a>),
    Pending(Pending),
}

pub enum Pending {
    Write(Write),
    /// A long scan, or several writes in a row: it runs on the [`super::Pool`] and may block.
    Slow(SlowJob),
    /// Several writes in a row, chained by their completions, so that no thread waits for them.
    Chain(Box<dyn FnOnce(Caller, Finish) + Send>),
}

/// A read-modify-write step, run in order with the shard's others. See `Data::submit`.
pub struct Write {
    pub shard: ShardId,
    pub job: Job,
}

impl Write {
    pub fn new(
        shard: ShardId,
        job: impl FnMut(&mut Commit<'_, '_>) -> Outcome + Send + 'static,
    ) -> Self {
        let job = Box::new(job);
        Self { shard, job }
    }

    /// Runs the write from a thread that may block.
    pub fn wait(self, node: &'static Node) -> Outcome {
        node.data.write(self.shard, self.job)
    }
}

impl Work<'_> {
    pub fn write(
        shard: ShardId,
        job: impl FnMut(&mut Commit<'_, '_>) -> Outcome + Send + 'static,
    ) -> Self {
        Write::new(shard, job).into()
    }

    pub fn slow(job: impl FnOnce() -> Outcome + Send + 'static) -> Self {
        Self::slow_for(|_| job())
    }

    /// [`Self::slow`] for a job that heeds its caller.
    pub fn slow_for(job: impl FnOnce(&Caller) -> Outcome + Send + 'static) -> Self {
        Self::Pending(Pending::Slow(Box::new(job)))
    }
}

impl<'a> From<Answer<'a>> for Work<'a> {
    fn from(answer: Answer<'a>) -> Self {
        Self::Done(answer)
    }
}

impl From<Write> for Work<'_> {
    fn from(write: Write) -> Self {
        Self::Pending(Pending::Write(write))
    }
}

impl Pending {
    /// Starts the work, and calls `done` on whichever thread finishes it.
    pub fn start(
        self,
        node: &'static Node,
        caller: Caller,
        done: impl FnOnce(Outcome) + Send + 'static,
    ) {
        match self {
            Self::Write(Write { shard, mut job }) => {
                let job = move |commit: &mut Commit<'_, '_>| {
                    let answer = job(commit)?;
                    caller.check_room(answer.body.len())?;
                    Ok(answer)
                };
                node.data.submit(shard, job, done);
            }
            Self::Slow(job) => {
                let job = move || caller.check_wanted().and_then(|()| job(&caller));
                node.pool.run(job, done);
            }
            Self::Chain(begin) => begin(caller, Box::new(done)),
        }
    }
}
