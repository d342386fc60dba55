//! Threads for work that must not hold up a worker's loop.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crossbeam_channel::{Sender, bounded};

use crate::base::message::Problem;

/// Most jobs wait for a disk sync, so there are more threads than cores to spare.
const THREADS: usize = 16;

/// Is given `Err` instead of being run when there is no room for it.
type Task = Box<dyn FnOnce(Result<(), Problem>) + Send>;

pub struct Pool {
    tasks: Sender<Task>,
}

impl Pool {
    pub const QUEUED_JOBS_MAX: usize = 4096;

    /// Call it from a thread that is not pinned: the pool's threads inherit its cores.
    pub fn start() -> std::io::Result<Self> {
        let (tasks, queue) = bounded::<Task>(Self::QUEUED_JOBS_MAX);
        for index in 0..THREADS {
            let queue = queue.clone();
            std::thread::Builder::new()
                .name(format!("slow-{index}"))
                .stack_size(1 << 20)
                .spawn(move || queue.iter().for_each(|task| task(Ok(()))))?;
        }
        Ok(Self { tasks })
    }

    pub fn depth(&self) -> usize {
        self.tasks.len()
    }

    /// Calls `done` exactly once: with the job's result, with 500 if it panics, or with 503 if
    /// the queue is full.
    pub fn run<T>(
        &self,
        job: impl FnOnce() -> Result<T, Problem> + Send + 'static,
        done: impl FnOnce(Result<T, Problem>) + Send + 'static,
    ) {
        let task: Task = Box::new(|admitted| done(admitted.and_then(|()| contain_panic(job))));
        if let Err(refused) = self.tasks.try_send(task) {
            let problem = Problem::congestion("too many long requests are waiting");
            refused.into_inner()(Err(problem));
        }
    }
}

/// A panic in one request costs that request only.
pub fn contain_panic<T>(job: impl FnOnce() -> Result<T, Problem>) -> Result<T, Problem> {
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|_| Err(Problem::panicked()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panicking_jobs_answer_500_and_leave_the_pool_working() {
        let pool = Pool::start().unwrap();
        let (sender, results) = crossbeam_channel::unbounded();
        for job in 0..=2 * THREADS {
            let sender = sender.clone();
            pool.run(
                move || {
                    assert_eq!(job, 2 * THREADS);
                    Ok(())
                },
                move |result| {
                    sender
                        .send(result.map_err(|problem| problem.status()))
                        .unwrap()
                },
            );
            let expected = if job == 2 * THREADS { Ok(()) } else { Err(500) };
            assert_eq!(results.recv().unwrap(), expected);
        }
    }
}
