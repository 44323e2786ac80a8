//! What the agent does for each [`Request`].

use std::{
    cell::OnceCell,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use nix::sys::signal::Signal;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::{
    load::Load,
    node::{self, Node},
};
use crate::{
    engines::{
        kubernetes::{
            files,
            layout::HOME,
            wire::{self, Answer, FileLength, Fingerprint, Request, mux::Channel},
        },
        live::LoadSender,
        running_clock,
    },
    spec::Apps,
};

pub struct Services {
    apps: Apps,
    node: Node,
    load: OnceCell<Load>,
}

impl Services {
    pub fn new(apps: &Apps) -> Self {
        Self { apps: apps.clone(), node: Node::default(), load: OnceCell::new() }
    }

    pub async fn serve(&self, mut channel: Channel) {
        // A channel fails only when the orchestrator has dropped it, so there is nobody to tell.
        let _ = self.converse(&mut channel).await;
        let _ = channel.shutdown().await;
    }

    async fn order_load<T: Serialize + Send + 'static>(
        &self,
        order: impl FnOnce(&LoadSender) -> T + Send + 'static,
    ) -> Answer<Value> {
        to_answer(self.load.get().ok_or("this pod makes no load")?.order(order).await)
    }

    async fn converse(&self, channel: &mut Channel) -> io::Result<()> {
        let answer: Answer<Value> = match wire::receive(channel).await? {
            Request::Connect => return self.node.connect(channel).await,
            Request::Start(start) => return self.node.run(&start, channel).await,
            Request::Download { file, copy } => return download(channel, &file, copy).await,
            Request::Ping => Ok(json!(running_clock::now())),
            Request::Rehearse(start) => to_answer(node::rehearse(*start).await),
            Request::Signal(number) => {
                self.node.signal(Signal::try_from(number)?).await;
                Ok(Value::Null)
            }
            Request::Halt => {
                self.node.halt().await;
                Ok(Value::Null)
            }
            Request::Wipe => to_answer(tokio::task::spawn_blocking(node::wipe).await?),
            Request::List { stage } => to_answer(files::list(HOME.as_ref(), stage)),
            Request::Upload { name } => to_answer(upload(channel, &name).await),
            Request::StartLoad { genesis, block_time } => {
                let load = Load::start(&self.apps, *genesis, block_time);
                to_answer(load.map(|load| drop(self.load.set(load))))
            }
            Request::Aim(target, urls) => self.order_load(|it| it.aim(target, urls)).await,
            Request::TakeSamples => self.order_load(LoadSender::take_samples).await,
            Request::Acknowledged => self.order_load(LoadSender::acknowledged).await,
            Request::TakeAcknowledged(name) => {
                self.order_load(move |it| it.take_acknowledged(name)).await
            }
        };
        wire::send(channel, &answer).await
    }
}

fn to_answer(outcome: Result<impl Serialize, impl ToString>) -> Answer<Value> {
    outcome.map(|value| json!(value)).map_err(|cause| cause.to_string())
}

fn in_home(name: &str) -> io::Result<PathBuf> {
    let path = files::is_copied(name).then(|| Path::new(HOME).join(name));
    path.ok_or_else(|| io::Error::other(format!("{name:?} is not a file that is copied")))
}

async fn upload(channel: &mut Channel, name: &str) -> io::Result<()> {
    let file = fs::create_dir_all(HOME).and_then(|()| File::create(in_home(name)?));
    let mut written = file.as_ref().map(drop).map_err(|cause| io::Error::other(cause.to_string()));
    // All is read whatever becomes of it, since the orchestrator sends all before it listens.
    loop {
        let piece = wire::receive_bytes(channel).await?;
        if piece.is_empty() {
            return written;
        } else if let (Ok(()), Ok(mut file)) = (&written, file.as_ref()) {
            written = file.write_all(&piece);
        }
    }
}

/// It answers `None` for a file that has been pruned since it was listed.
async fn download(channel: &mut Channel, file: &FileLength, copy: Fingerprint) -> io::Result<()> {
    let original = match in_home(&file.name).and_then(File::open) {
        Ok(original) => original,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            return wire::send(channel, &Answer::Ok(None::<u64>)).await;
        }
        Err(cause) => return wire::send(channel, &Answer::<()>::Err(cause.to_string())).await,
    };
    let compare = move || (files::common_length(&original, &copy), original);
    let (start, original) = tokio::task::spawn_blocking(compare).await?;
    wire::send(channel, &Answer::Ok(Some(start))).await?;
    files::send(channel, &original, start..file.length).await
}
