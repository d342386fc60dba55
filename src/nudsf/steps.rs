//! Runs a write of several commits as a future that holds no thread while it waits: whichever
//! thread completes one step starts the next.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use nudra_storage::ShardId;
use tokio::sync::oneshot;

use crate::data::Commit;
use crate::node::Node;
use crate::sbi::{Answer, Pending, Problem, Work};

/// Awaits one step at a time, so it is never woken from within its own poll.
struct Task(Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        let waker = Waker::from(Arc::clone(&self));
        let mut slot = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        slot.take_if(|future| {
            future
                .as_mut()
                .poll(&mut Context::from_waker(&waker))
                .is_ready()
        });
    }
}

pub fn spawn(steps: impl Future<Output = ()> + Send + 'static) {
    // On a thread of the admin listener, tokio must not ration this task's polls.
    let steps = tokio::task::unconstrained(steps);
    Arc::new(Task(Mutex::new(Some(Box::pin(steps))))).wake();
}

pub fn work(
    steps: impl Future<Output = Result<Answer<'static>, Problem>> + Send + 'static,
) -> Work<'static> {
    Work::Pending(Pending::Chain(Box::new(|done| {
        spawn(async move { done(steps.await) });
    })))
}

/// Queues `job` at once; the future gives its result when that is durable.
pub fn commit<T, J>(
    node: &'static Node,
    shard: ShardId,
    job: J,
) -> impl Future<Output = Result<T, Problem>> + use<T, J>
where
    T: Send + 'static,
    J: FnMut(&mut Commit<'_, '_>) -> Result<T, Problem> + Send + 'static,
{
    let (sender, result) = oneshot::channel();
    node.data
        .submit(shard, job, |result| drop(sender.send(result)));
    received(result)
}

pub async fn pause(node: &'static Node, duration: Duration) -> Result<(), Problem> {
    let (sender, result) = oneshot::channel();
    let sleep = move || {
        std::thread::sleep(duration);
        Ok(())
    };
    node.pool.run(sleep, |result| drop(sender.send(result)));
    received(result).await
}

async fn received<T>(result: oneshot::Receiver<Result<T, Problem>>) -> Result<T, Problem> {
    let lost = |_| Problem::system_failure("a step of the write was dropped");
    result.await.map_err(lost)?
}
