//! The orchestrator's hold on one pod: a stream to its agent, which is opened again when it breaks.

use std::{
    cell::{Cell, OnceCell},
    convert::Infallible,
    io,
    net::IpAddr,
    rc::Rc,
    time::Duration,
};

use amp::effect::Time;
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

/// Why a pod is of no more use.
pub struct End {
    pub cause: String,
    /// Whether it may still be there, with its logs.
    pub is_out_of_reach: bool,
}

pub struct Pod {
    pub name: String,
    pub ip: IpAddr,
    opener: Opener,
    end: Rc<OnceCell<End>>,
    interruptions: Rc<Cell<u64>>,
    interruptions_seen: Cell<u64>,
    _link: JoinSet<()>,
}

impl Pod {
    pub fn connect(kubectl: &Kubectl, name: String, ip: IpAddr) -> Result<Self, Failure> {
        let ((tether, stream), end) = (Tether::new(), Rc::new(OnceCell::new()));
        let ((opener, channels), interruptions) =
            (Opener::new(stream), tether.interruptions.clone());
        let session = getrandom::u64().map_err(Failure::no_verdict)?;
        let mut link =
            Link { kubectl: kubectl.clone(), pod: name.clone(), session, tether, is_new: true };
        let (mut task, ended) = (JoinSet::new(), end.clone());
        task.spawn_local(async move {
            // The channels outlive this statement, so a call that fails finds the cause set.
            let mut channels = std::pin::pin!(channels);
            let (cause, is_out_of_reach) = tokio::select! {
                end = link.keep() => end,
                () = &mut channels => ("has an agent that makes no sense".into(), true),
            };
            ended.get_or_init(|| End {
                cause: format!("the pod {} {cause}", link.pod),
                is_out_of_reach,
            });
        });
        Ok(Self {
            name,
            ip,
            opener,
            end,
            interruptions,
            interruptions_seen: Cell::new(0),
            _link: task,
        })
    }

    pub fn end(&self) -> Option<&End> {
        self.end.get()
    }

    pub fn is_out_of_reach(&self) -> bool {
        self.end().is_some_and(|end| end.is_out_of_reach)
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        let loss = self.end().map(|end| end.cause.clone());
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

    /// How long the agent took to answer, and its running clock's time.
    pub async fn ping(&self) -> Result<(Duration, Time), Failure> {
        let began = running_clock::now();
        let theirs: Time = self.call(&Request::Ping).await?;
        let took = running_clock::now() - began;
        self.interruptions.update(|count| count + u64::from(took > SLOW_PING));
        Ok((took, theirs))
    }

    /// Waits until the agent answers or the pod has ended, and says how often the stream has failed us.
    pub async fn interruptions(&self) -> u64 {
        let _ = self.ping().await;
        self.interruptions.get()
    }

    /// The same, but says whether it has since the last call.
    pub async fn was_cut_off(&self) -> bool {
        let count = self.interruptions().await;
        self.interruptions_seen.replace(count) != count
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
    /// The agent was not reached, or not for long enough to be of use.
    Unopened,
    Broken,
    Final(&'static str),
}

impl Link {
    /// Carries the tether for as long as it can. Returns the cause of its [`End`], and whether the
    /// pod is only out of reach.
    async fn keep(&mut self) -> (String, bool) {
        let (mut since, mut attempts) = (running_clock::now(), 0);
        loop {
            let complaint = match self.kubectl.relay(&self.pod) {
                Err(cause) => cause,
                Ok(mut relay) => {
                    match self.carry(&mut relay).await {
                        Err(Break::Final(cause)) => return (cause.into(), false),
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
                return (cause, false);
            }
            attempts += 1;
            let patience = if self.is_new { FIRST_CONTACT_TIME } else { RESUME_TIME };
            if attempts >= LEAST_ATTEMPTS && running_clock::now() > since + patience {
                return (format!("could not be reached for {patience:?}: {complaint}"), true);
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
        let began = running_clock::now();
        let _ = self.tether.carry((reader, writer), theirs.received).await;
        Err(if running_clock::now() > began + SLOW_PING { Break::Broken } else { Break::Unopened })
    }
}
