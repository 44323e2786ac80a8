//! The first process of a pod. It runs a node or the load for the orchestrator, so the pod and its
//! home outlive a crash of the node.
//!
//! It listens on no port. The only way to it is `kubectl exec`, which runs [`relay`].

mod load;
mod node;
mod requests;

use std::{
    fs::File,
    io::{self, Read, Write},
    os::{fd::AsFd, unix::net},
    rc::Rc,
    time::Duration,
};

use amp_nodes::process::signals::Listener;
use nix::sys::signal::Signal;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::mpsc,
    task::JoinSet,
};

use self::requests::Services;
use super::{
    layout::SOCKET,
    wire::{self, Greeting, VERSION, mux, tether::Tether},
};
use crate::{engines::running_clock, spec::Apps};

const GREETING_TIME: Duration = Duration::from_secs(10);
/// The least that a new pod waits, since the orchestrator may be busy with many others.
const FIRST_CALL_TIME: Duration = Duration::from_secs(120);

type Caller = (UnixStream, Greeting);

/// All that one orchestrator has begun here. Dropping it kills the node.
struct Session {
    id: u64,
    tether: Tether,
    _server: JoinSet<()>,
}

impl Session {
    fn new(id: u64, apps: &Apps) -> Self {
        let ((tether, stream), mut server) = (Tether::new(), JoinSet::new());
        let services = Rc::new(Services::new(apps));
        server.spawn_local(async move { mux::serve(stream, |it| services.serve(it)).await });
        Self { id, tether, _server: server }
    }
}

/// Returns when the pod is deleted, or has been without an orchestrator for `linger`.
pub async fn serve(linger: Duration, apps: &Apps) -> io::Result<()> {
    amp_nodes::net::raise_open_files();
    let mut terminate = Listener::always(Signal::SIGTERM)?;
    let (sender, callers) = mpsc::channel::<Caller>(1);
    tokio::select! {
        end = accept(UnixListener::bind(SOCKET)?, sender) => end,
        () = attend(callers, linger, apps) => Ok(()),
        () = terminate.next() => Ok(()),
    }
}

async fn accept(listener: UnixListener, callers: mpsc::Sender<Caller>) -> io::Result<()> {
    loop {
        let (mut stream, _) = listener.accept().await?;
        let greeting = running_clock::timeout(GREETING_TIME, wire::receive(&mut stream)).await;
        if let Some(Ok(greeting)) = greeting {
            let _ = callers.send((stream, greeting)).await;
        }
    }
}

/// Each caller takes over from the last, whose connection may be dead without our knowing.
async fn attend(mut callers: mpsc::Receiver<Caller>, linger: Duration, apps: &Apps) {
    let mut session = Session::new(0, apps);
    let mut next =
        running_clock::timeout(linger.max(FIRST_CALL_TIME), callers.recv()).await.flatten();
    while let Some((mut stream, theirs)) = next {
        if theirs.version == VERSION && theirs.is_new && theirs.session != session.id {
            session = Session::new(theirs.session, apps);
        }
        let received = session.tether.received();
        let ours = Greeting { version: VERSION, session: session.id, is_new: false, received };
        let carry = async {
            if wire::send(&mut stream, &ours).await.is_ok() && theirs.session == ours.session {
                let _ = session.tether.carry(stream.split(), theirs.received).await;
            }
            drop(stream);
            running_clock::sleep(linger).await;
        };
        next = tokio::select! { () = carry => None, caller = callers.recv() => caller };
    }
}

/// Joins standard input and output to the agent, until either side ends.
pub fn relay() -> io::Result<()> {
    let began = std::time::Instant::now();
    // A pod counts as running a moment before its agent listens.
    let agent = loop {
        match net::UnixStream::connect(SOCKET) {
            Err(_) if began.elapsed() < GREETING_TIME => {
                std::thread::sleep(Duration::from_millis(20))
            }
            agent => break agent?,
        }
    };
    // The standard library would hold output back until the end of a line.
    let (output, to_agent) =
        (File::from(io::stdout().as_fd().try_clone_to_owned()?), agent.try_clone()?);
    std::thread::spawn(move || {
        let _ = pump(io::stdin(), &to_agent);
        to_agent.shutdown(std::net::Shutdown::Both)
    });
    pump(&agent, output)
}

/// `io::copy` would splice, which keeps a pipe locked while it waits for the socket.
fn pump(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut buffer: Vec<u8> = vec![0; 64 * 1024];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            count => to.write_all(&buffer[..count])?,
        }
    }
}
