//! A server's open connections: what each is waiting for, and which must make room.
//!
//! Three limits keep slow clients from shutting others out. Of [`limits::HTTP_CONNECTIONS`], only
//! [`limits::HTTP_REQUESTS`] may hold an ordinary request, and only [`limits::HTTP_KEPT_ALIVE`] may
//! stay open between requests. Any other that is waiting for its client is evicted when a newcomer
//! needs its place. So a newcomer always gets in, and can ask for a route that always answers.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
    sync::Arc,
    task::Waker,
    time::Duration,
};

use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use crate::limits;

/// A client has at least this long to send its request, however many others are waiting.
const GRACE_TIME: Duration = Duration::from_millis(100);
pub const BUSY: &str = "the server has too many clients; try again in a second";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Waiting for the first request.
    New,
    /// Waiting for a later one.
    KeptAlive,
    /// Waiting for a body, of which so many bytes are known to be coming.
    AwaitingBody(usize),
    Handling,
    Sending,
    /// Sending an answer that has no end, such as `/events`. Its route limits how many there are.
    Streaming,
    /// The end of its last answer is still to be written.
    Closing,
    /// Waiting for the client to hang up too.
    Closed,
    Evicted,
}

pub struct Connections {
    open: RefCell<Vec<Weak<Connection>>>,
    requests: Arc<Semaphore>,
}

impl Connections {
    pub fn new() -> Self {
        Self { open: RefCell::default(), requests: Arc::new(Semaphore::new(limits::HTTP_REQUESTS)) }
    }

    /// Takes in a new client, once there is room for it.
    pub async fn open(self: &Rc<Self>) -> Rc<Connection> {
        while self.count() >= limits::HTTP_CONNECTIONS {
            self.evict_one().await;
        }
        let connection = Rc::new(Connection {
            all: self.clone(),
            phase: Cell::new(Phase::New),
            last_progress: Cell::new(Instant::now()),
            request_permit: RefCell::default(),
            eviction: Notify::new(),
            held_reader: Cell::new(None),
        });
        self.open.borrow_mut().push(Rc::downgrade(&connection));
        connection
    }

    fn count(&self) -> usize {
        let mut open = self.open.borrow_mut();
        open.retain(|connection| connection.strong_count() > 0);
        open.len()
    }

    /// Closes the connection that has kept us waiting longest. If none may go, it waits a little.
    pub async fn evict_one(&self) {
        let oldest = (self.open.borrow().iter().filter_map(Weak::upgrade))
            .filter(|connection| connection.is_evictable())
            .min_by_key(|connection| connection.last_progress.get())
            .filter(|connection| connection.last_progress.get().elapsed() >= GRACE_TIME);
        match oldest.map(|connection| connection.evict()) {
            Some(()) => tokio::task::yield_now().await,
            None => tokio::time::sleep(GRACE_TIME / 10).await,
        }
    }
}

pub struct Connection {
    all: Rc<Connections>,
    phase: Cell<Phase>,
    /// When the phase was last set, or the client last took some of its answer.
    last_progress: Cell<Instant>,
    request_permit: RefCell<Option<OwnedSemaphorePermit>>,
    eviction: Notify,
    held_reader: Cell<Option<Waker>>,
}

impl Connection {
    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn enter(&self, phase: Phase) {
        if matches!(phase, Phase::KeptAlive | Phase::Closing) {
            self.request_permit.take();
        }
        if self.phase() != Phase::Evicted {
            self.phase.set(phase);
            self.note_progress();
        }
    }

    pub fn note_progress(&self) {
        self.last_progress.set(Instant::now());
        if let Some(reader) = self.held_reader.take() {
            reader.wake();
        }
    }

    /// Wakes `reader` at the next progress.
    pub fn hold(&self, reader: &Waker) {
        self.held_reader.set(Some(reader.clone()));
    }

    /// Whether there is room for one more ordinary request. It counts until it is answered.
    pub fn try_begin_request(&self) -> bool {
        self.request_permit.replace(self.all.requests.clone().try_acquire_owned().ok());
        self.request_permit.borrow().is_some()
    }

    /// A crowded server gives each client one answer, so that all get their turn.
    pub fn may_keep_alive(&self) -> bool {
        self.all.count() <= limits::HTTP_KEPT_ALIVE
    }

    /// Ends when the connection is evicted, or its client has stopped taking its answer.
    pub async fn must_close(&self) {
        let stalled = async {
            loop {
                let since = match self.phase() {
                    // A body has a deadline of its own, and a route may take as long as it needs.
                    Phase::AwaitingBody(_) | Phase::Handling => Instant::now(),
                    _ => self.last_progress.get(),
                };
                if since.elapsed() >= limits::HTTP_STALL_TIME {
                    return;
                }
                tokio::time::sleep_until(since + limits::HTTP_STALL_TIME).await;
            }
        };
        tokio::select! {
            () = self.eviction.notified() => {}
            () = stalled => {}
        }
    }

    fn is_evictable(&self) -> bool {
        match self.phase() {
            Phase::New | Phase::Closing | Phase::Closed => true,
            Phase::AwaitingBody(_) | Phase::Sending => self.request_permit.borrow().is_none(),
            // We told this client that it may send again, and its request may be on the way.
            Phase::KeptAlive => false,
            Phase::Handling | Phase::Streaming | Phase::Evicted => false,
        }
    }

    fn evict(&self) {
        self.enter(Phase::Evicted);
        self.eviction.notify_one();
    }
}
