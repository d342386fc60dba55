//! A queued write and its callback, with their types erased.

use super::Transaction;
use crate::WriteError;

pub(crate) trait Job: Send {
    /// Runs the job, and tells whether its changes are to be kept.
    fn run(&mut self, transaction: &mut Transaction<'_>) -> bool;

    /// Calls back with the result of the last run, or with the error.
    fn finish(self: Box<Self>, outcome: Result<(), WriteError>);
}

struct TypedJob<J, D, T, E> {
    job: J,
    done: D,
    result: Option<Result<T, E>>,
}

pub(crate) fn new_job<T: Send + 'static, E: Send + 'static>(
    job: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    done: impl FnOnce(Result<Result<T, E>, WriteError>) + Send + 'static,
) -> Box<dyn Job> {
    Box::new(TypedJob {
        job,
        done,
        result: None,
    })
}

impl<J, D, T: Send, E: Send> Job for TypedJob<J, D, T, E>
where
    J: FnMut(&mut Transaction<'_>) -> Result<T, E> + Send,
    D: FnOnce(Result<Result<T, E>, WriteError>) + Send,
{
    fn run(&mut self, transaction: &mut Transaction<'_>) -> bool {
        self.result.insert((self.job)(transaction)).is_ok()
    }

    fn finish(self: Box<Self>, outcome: Result<(), WriteError>) {
        let Self { job, done, result } = *self;
        // Whoever is called back may count on the job's captures being gone.
        drop(job);
        done(outcome.map(|()| result.expect("only a job that ran is acknowledged")));
    }
}
