//! The orchestrator's hold on one pod: a stream to its agent, which is opened again when it breaks.

use std::{
    cell::{Cell, OnceCell},
    convert::Infallible,
    io,
    net::IpAddr,
    rc::Rc,
    time::Duration,
};

use serde::de::DeserializeOwned;
use tokio::{process::Child, task::JoinSet};

use super::{
    condition::{Condition, condition},
    files::PIECE_TIME,
    kubectl::{self, Kubectl},
    wire::{
        self, Answer, Greeting, Request, VERSION,
        mux::{Channel, Opener},
        tether::Tether,
    },
};
use crate::{engines::running_clock, failure::Failure};

/// How long a pod that Kubernetes has not given up on may be out of reach. One that has never been
/// reached gets less, and each gets a few attempts however long those take.
pub const RESUME_TIME: Duration = Duration::from_secs(60);
const FIRST_CONTACT_TIME: Duration = Duration::from_secs(10);
const LEAST_ATTEMPTS: u32 = 3;
const GREETING_TIME: Duration = Duration::from_secs(20);
const REDIAL_INTERVAL: Duration = Duration::from_millis(250);
/// A ping that takes longer shows that a poll may not have got through.
const SLOW_PING: Duration = Duration::from_secs(1);

pub struct Pod {
    pub name: String,
    pub ip: IpAddr,
    opener: Opener,
    loss: Rc<OnceCell<String>>,
    interruptions: Rc<Cell<u64>>,
    interruptions_seen: Cell<u64>,
    _link: JoinSet<()>,
}

impl Pod {
    pub fn connect(kubectl: &Kubectl, name: String, ip: IpAddr) -> Result<Self, Failure> {
        let ((tether, stream), loss) = (Tether::new(), Rc::new(OnceCell::new()));
        let ((opener, channels), interruptions) =
            (Opener::new(stream), tether.interruptions.clone());
        let session = getrandom::u64().map_err(Failure::no_verdict)?;
        let mut link =
            Link { kubectl: kubectl.clone(), pod: name.clone(), session, tether, is_new: true };
        let (mut task, lost) = (JoinSet::new(), loss.clone());
        task.spawn_local(async move {
            // The channels outlive this statement, so a call that fails finds the cause set.
            let mut channels = std::pin::pin!(channels);
            let cause = tokio::select! {
                cause = link.keep() => cause,
                () = &mut channels => "has an agent that makes no sense".into(),
            };
            lost.get_or_init(|| format!("the pod {} {cause}", link.pod));
        });
        Ok(Self {
            name,
            ip,
            opener,
            loss,
            interruptions,
            interruptions_seen: Cell::new(0),
            _link: task,
        })
    }

    /// Why it is gone for good, if it is.
    pub fn loss(&self) -> Option<&String> {
        self.loss.get()
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        let loss = self.loss().cloned();
        Failure::NoVerdict(loss.unwrap_or_else(|| format!("in the pod {}: {cause}", self.name)))
    }

    pub async fn open(&self, request: &Request) -> Result<Channel, Failure> {
        let mut channel = self.opener.open().await.map_err(|it| self.failure(it))?;
        wire::send(&mut channel, request).await.map_err(|it| self.failure(it)).map(|()| channel)
    }

    /// The agent's answer, which may be a refusal.
    pub async fn hear<T: DeserializeOwned>(
        &self,
        channel: &mut Channel,
    ) -> Result<Answer<T>, Failure> {
        let answer = running_clock::timeout(PIECE_TIME, wire::receive(channel)).await;
        answer.unwrap_or(Err(io::ErrorKind::TimedOut.into())).map_err(|it| self.failure(it))
    }

    pub async fn answer<T: DeserializeOwned>(&self, channel: &mut Channel) -> Result<T, Failure> {
        self.hear(channel).await?.map_err(|cause| self.failure(cause))
    }

    pub async fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Failure> {
        self.answer(&mut self.open(request).await?).await
    }

    /// Waits until the agent answers or the pod is lost. Returns whether the stream has failed us
    /// since the last call.
    pub async fn was_cut_off(&self) -> bool {
        let began = running_clock::now();
        let _ = self.call::<()>(&Request::Ping).await;
        let count = self.interruptions.get();
        self.interruptions_seen.replace(count) != count || running_clock::now() > began + SLOW_PING
    }
}

struct Link {
    kubectl: Kubectl,
    pod: String,
    session: u64,
    tether: Tether,
    is_new: bool,
}

enum Break {
    /// The agent was not reached.
    Unopened,
    Broken,
    Final(&'static str),
}

impl Link {
    /// Carries the tether until the pod is gone, and says what became of it.
    async fn keep(&mut self) -> String {
        let (mut since, mut attempts) = (running_clock::now(), 0);
        loop {
            let complaint = match self.kubectl.relay(&self.pod) {
                Err(cause) => cause,
                Ok(mut relay) => {
                    match self.carry(&mut relay).await {
                        Err(Break::Final(cause)) => return cause.into(),
                        Err(Break::Broken) => (since, attempts) = (running_clock::now(), 0),
                        Err(Break::Unopened) => {}
                    }
                    let complaint = kubectl::complaint(relay.stderr.take());
                    let complaint = running_clock::timeout(REDIAL_INTERVAL, complaint).await;
                    complaint.unwrap_or_else(|| "its stream is silent".into())
                }
            };
            if let Ok(Condition::Over(cause)) =
                self.kubectl.pod(&self.pod).await.map(|it| condition(&it))
            {
                return cause;
            }
            attempts += 1;
            let patience = if self.is_new { FIRST_CONTACT_TIME } else { RESUME_TIME };
            if attempts >= LEAST_ATTEMPTS && running_clock::now() > since + patience {
                return format!("could not be reached for {patience:?}: {complaint}");
            }
            running_clock::sleep(REDIAL_INTERVAL * (attempts - 1).min(8)).await;
        }
    }

    async fn carry(&mut self, relay: &mut Child) -> Result<Infallible, Break> {
        let (mut reader, mut writer) =
            relay.stdout.take().zip(relay.stdin.take()).ok_or(Break::Unopened)?;
        let Self { session, is_new, .. } = *self;
        let ours = Greeting { version: VERSION, session, is_new, received: self.tether.received() };
        let greet = async {
            wire::send(&mut writer, &ours).await?;
            wire::receive::<Greeting>(&mut reader).await
        };
        let theirs = running_clock::timeout(GREETING_TIME, greet).await.and_then(Result::ok);
        let theirs = theirs.ok_or(Break::Unopened)?;
        if theirs.version != VERSION {
            return Err(Break::Final(
                "has the agent of another release; --image is for this binary",
            ));
        } else if theirs.session != session {
            return Err(Break::Final("has been taken over by another orchestrator"));
        }
        self.is_new = false;
        let _ = self.tether.carry((reader, writer), theirs.received).await;
        Err(Break::Broken)
    }
}
