//! Runs numbered operations on many connections: as fast as they are answered, or at a fixed rate.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use serde::Serialize;
use tokio::{
    sync::Semaphore,
    task::{JoinSet, LocalSet},
};

#[derive(Default, Serialize)]
pub struct Measured {
    pub count: usize,
    pub seconds: f64,
    /// Each from when its operation was due, not from when it was sent, so that a stall hides nothing.
    pub latencies_us: Vec<u128>,
}

/// When each operation is due.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub start: Instant,
    pub rate: f64,
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each connection goes on once it is answered, until the time or the operations run out.
    Flat(Duration),
    /// So many a second.
    Fixed(f64),
}

struct Run<F> {
    operation: F,
    limit: usize,
    start: Instant,
    pace: Pace,
    /// At a fixed rate, a permit for each operation that is due.
    due: Arc<Semaphore>,
    next: Cell<usize>,
    latencies: RefCell<Vec<u128>>,
}

/// `operation` says whether it is one to be timed.
pub async fn drive<C: 'static>(
    connections: Vec<C>,
    limit: usize,
    pace: Pace,
    operation: impl AsyncFn(&mut C, usize) -> anyhow::Result<bool> + 'static,
) -> anyhow::Result<Measured> {
    let (start, due) = (Instant::now(), Arc::new(Semaphore::new(0)));
    if let Pace::Fixed(rate) = pace {
        // Tokio's timers are too coarse.
        let due = due.clone();
        thread::spawn(move || {
            Schedule { start, rate }
                .ticks(limit)
                .for_each(|_| due.add_permits(1))
        });
    }
    let run = Rc::new(Run {
        operation,
        limit,
        start,
        pace,
        due,
        next: Cell::new(0),
        latencies: RefCell::default(),
    });
    let (local, mut workers) = (LocalSet::new(), JoinSet::new());
    for connection in connections {
        workers.spawn_local_on(run.clone().work(connection), &local);
    }
    while let Some(ended) = local.run_until(workers.join_next()).await {
        ended??;
    }
    Ok(Measured {
        count: run.next.get(),
        seconds: start.elapsed().as_secs_f64(),
        latencies_us: run.latencies.take(),
    })
}

impl<F> Run<F> {
    async fn work<C>(self: Rc<Self>, mut connection: C) -> anyhow::Result<()>
    where
        F: AsyncFn(&mut C, usize) -> anyhow::Result<bool>,
    {
        while let Some(number) = self.take().await {
            if let (true, Pace::Fixed(rate)) =
                ((self.operation)(&mut connection, number).await?, self.pace)
            {
                let due = Schedule {
                    start: self.start,
                    rate,
                }
                .due(number);
                self.latencies.borrow_mut().push(due.elapsed().as_micros());
            }
        }
        self.due.close();
        Ok(())
    }

    async fn take(&self) -> Option<usize> {
        let is_left = || self.next.get() < self.limit;
        match self.pace {
            Pace::Flat(time) if self.start.elapsed() >= time => return None,
            Pace::Fixed(_) if is_left() => self.due.acquire().await.ok()?.forget(),
            _ => {}
        }
        is_left().then(|| self.next.replace(self.next.get() + 1))
    }
}

impl Schedule {
    pub fn due(self, number: usize) -> Instant {
        self.start + Duration::from_secs_f64(number as f64 / self.rate)
    }

    /// Sleeps until each is due.
    pub fn ticks(self, count: usize) -> impl Iterator<Item = usize> {
        (0..count).inspect(move |number| {
            thread::sleep(self.due(*number).saturating_duration_since(Instant::now()))
        })
    }
}
