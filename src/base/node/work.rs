//! What a handler asks for: an answer now, a write on a shard's owner, or a thread of its own.

use nudra_storage::ShardId;

use super::Node;
use crate::base::data::Commit;
use crate::base::message::{Answer, Problem};

type Outcome = Result<Answer<'static>, Problem>;
type Job = Box<dyn FnMut(&mut Commit<'_, '_>) -> Outcome + Send>;
pub type Finish = Box<dyn FnOnce(Outcome) + Send>;

pub enum Work<'a> {
    Done(Answer<'a>),
    Pending(Pending),
}

pub enum Pending {
    Write(Write),
    /// A long scan, or several writes in a row: it runs on the [`super::Pool`] and may block.
    Slow(Box<dyn FnOnce() -> Outcome + Send>),
    /// Several writes in a row, chained by their completions, so that no thread waits for them.
    Chain(Box<dyn FnOnce(Finish) + Send>),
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
    pub fn start(self, node: &'static Node, done: impl FnOnce(Answer<'static>) + Send + 'static) {
        let done = |outcome: Outcome| done(outcome.unwrap_or_else(Problem::into_answer));
        match self {
            Self::Write(write) => node.data.submit(write.shard, write.job, done),
            Self::Slow(job) => node.pool.run(job, done),
            Self::Chain(begin) => begin(Box::new(done)),
        }
    }
}
