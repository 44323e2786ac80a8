//! Keeps a copy of each pod's logs in the run directory, where the auditor and the pages read them.
//!
//! The auditor relies on the order in which it opens running nodes' logs: a block that it sees rests
//! only on records that it also sees. So a round first measures the logs in that order, and then
//! copies them in the opposite one. At every moment, the copies hold all that they rest on.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    rc::Rc,
};

use amp::types::NodeName;
use amp_nodes::{
    home::FileError,
    store::{self, Disk, disk::directory},
};
use futures_util::future::{join_all, try_join_all};
use tokio::sync::Mutex;

use super::{
    files::{self, LAST_STAGE},
    pod::Pod,
    wire::{FileLength, Request},
};
use crate::{
    failure::Failure,
    rundir::{Claim, NODE_LOG},
};

/// Whether a home's files can only have grown since they were copied. A power loss, a recovery and
/// a wipe change them in the middle, so after those all of each is compared.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    /// The node has started, and may still be repairing its logs.
    Recovering,
    Doubtful,
    Comparing,
    Appending,
}

struct Source {
    node: NodeName,
    pod: Rc<Pod>,
    trust: Cell<Trust>,
}

/// The files of each log of one stage.
type Listing = Vec<Vec<FileLength>>;

pub struct Mirror {
    claim: Rc<Claim>,
    sources: RefCell<BTreeMap<NodeName, Rc<Source>>>,
    round: Mutex<()>,
}

impl Mirror {
    pub fn new(claim: Rc<Claim>) -> Self {
        Self { claim, sources: RefCell::default(), round: Mutex::default() }
    }

    pub fn follows(&self, node: NodeName) -> bool {
        self.sources.borrow().contains_key(&node)
    }

    /// Gives the pod what the node has logged in earlier runs.
    pub async fn upload(&self, node: NodeName, pod: &Pod) -> Result<(), Failure> {
        let home = self.claim.canonical().home(node).0;
        let names =
            Disk::read_only(&home).with_wiped().list().map_err(|it| FileError::new(&home, it))?;
        for name in names.into_iter().filter(|name| files::is_copied(name)) {
            let path = home.join(&name);
            let file = File::open(&path).map_err(|cause| FileError::new(&path, cause))?;
            let mut channel = pod.open(&Request::Upload { name }).await?;
            let sent = files::send(&mut channel, &file, 0..u64::MAX).await;
            sent.map_err(|cause| pod.failure(FileError::new(&path, cause)))?;
            pod.answer::<()>(&mut channel).await?;
        }
        Ok(())
    }

    /// From now on, the pod's home is the original.
    pub fn follow(&self, node: NodeName, pod: Rc<Pod>) {
        let trust = Cell::new(Trust::Doubtful);
        self.sources.borrow_mut().insert(node, Rc::new(Source { node, pod, trust }));
    }

    fn update_trust(&self, node: NodeName, update: impl FnOnce(Trust) -> Trust) {
        self.sources.borrow().get(&node).inspect(|source| source.trust.update(update));
    }

    pub fn note_start(&self, node: NodeName) {
        self.update_trust(node, |_| Trust::Recovering);
    }

    pub fn note_answer(&self, node: NodeName) {
        self.update_trust(node, |it| if it == Trust::Recovering { Trust::Doubtful } else { it });
    }

    /// The node has ended, or been wiped.
    pub fn note_upheaval(&self, node: NodeName) {
        self.update_trust(node, |_| Trust::Doubtful);
    }

    /// Copies all that is in the pods' logs now. A pod that is lost is left out.
    pub async fn update(&self) -> Result<(), Failure> {
        self.copy(false).await
    }

    /// For nodes that have ended: also copies what a restart needs, compares every byte, and syncs.
    pub async fn complete(&self) -> Result<(), Failure> {
        self.copy(true).await
    }

    async fn copy(&self, is_last: bool) -> Result<(), Failure> {
        let _round = self.round.lock().await;
        let sources: Vec<Rc<Source>> = self.sources.borrow().values().cloned().collect();
        for source in sources.iter().filter(|it| it.trust.get() == Trust::Doubtful) {
            source.trust.set(Trust::Comparing);
        }
        let mut stages: Vec<Vec<Listing>> = Vec::new();
        for stage in 0..LAST_STAGE + usize::from(is_last) {
            let list =
                async |it: &Rc<Source>| it.unless_lost(it.pod.call(&Request::List { stage }).await);
            stages.push(try_join_all(sources.iter().map(list)).await?);
        }
        for listings in stages.iter().rev() {
            let copy = async |(source, logs): (&Rc<Source>, &Listing)| {
                for file in logs.iter().rev().flatten() {
                    source.unless_lost(self.copy_file(source, file, is_last).await)?;
                }
                Ok::<(), Failure>(())
            };
            join_all(sources.iter().zip(listings).map(copy))
                .await
                .into_iter()
                .try_for_each(|it| it)?;
        }
        for (place, source) in sources.iter().enumerate().filter(|(_, it)| it.pod.end().is_none()) {
            let listed = stages.iter().flat_map(|listings| listings[place].iter().flatten());
            self.remove_others(source.node, &listed.map(|file| &*file.name).collect(), is_last)?;
            source.trust.update(|it| if it == Trust::Comparing { Trust::Appending } else { it });
        }
        Ok(())
    }

    async fn copy_file(
        &self,
        source: &Source,
        file: &FileLength,
        is_last: bool,
    ) -> Result<(), Failure> {
        let Source { node, pod, trust } = source;
        if !files::is_copied(&file.name) {
            return Err(pod.failure(format!("{:?} is not a file that is copied", file.name)));
        }
        let path = self.claim.canonical().home(*node).0.join(&file.name);
        let local = |cause: io::Error| Failure::from(FileError::new(&path, cause));
        let is_thorough = is_last || trust.get() != Trust::Appending;
        let known = fs::metadata(&path).ok().map(|it| it.len());
        if known == Some(file.length) && !is_thorough {
            return Ok(());
        }
        let (old, length) = (File::open(&path).ok(), known.unwrap_or(0).min(file.length));
        let print =
            move || old.map(|old| files::fingerprint(&old, length, is_thorough)).transpose();
        let copy = tokio::task::spawn_blocking(print).await.map_err(Failure::no_verdict)?;
        let request = Request::Download {
            file: file.clone(),
            copy: copy.map_err(local)?.unwrap_or_default(),
        };
        let mut channel = pod.open(&request).await?;
        let Some(start) = pod.answer::<Option<u64>>(&mut channel).await? else { return Ok(()) };
        let copy = self.claim.write(|dir| {
            let path = dir.home(*node).0.join(&file.name);
            // Whoever follows the text log knows by its inode that it has started over.
            if start == 0 && file.name == NODE_LOG {
                let _ = fs::remove_file(&path);
            }
            let opened = File::options().write(true).create(true).truncate(false).open(&path);
            opened.map_err(|cause| FileError::new(&path, cause))
        })?;
        files::receive(&mut channel, &copy, start.min(length)..file.length).await.map_err(local)?;
        if is_last {
            let synced = tokio::task::spawn_blocking(move || copy.sync_data()).await;
            synced.map_err(Failure::no_verdict)?.map_err(local)?;
        }
        Ok(())
    }

    /// Removes the copies of files that the node has pruned. What only a restart needs is listed in the
    /// last round alone, and stays until then.
    fn remove_others(
        &self,
        node: NodeName,
        listed: &BTreeSet<&str>,
        is_last: bool,
    ) -> Result<(), Failure> {
        self.claim.write(|dir| {
            let home = dir.home(node).0;
            let remove = || {
                let mut names = Disk::read_only(&home).with_wiped().list()?;
                if !is_last {
                    let kept = files::list(&home, LAST_STAGE)?.concat();
                    names.retain(|name| kept.iter().all(|file| file.name != *name));
                }
                names.retain(|name| store::is_store_file(name) && !listed.contains(name.as_str()));
                names.iter().try_for_each(|name| fs::remove_file(home.join(name)))?;
                if is_last { directory::sync(&home) } else { Ok(()) }
            };
            remove().map_err(|cause| FileError::new(&home, cause))
        })
    }
}

impl Source {
    /// The loss of a pod is reported by itself, and must not cost the others' logs.
    fn unless_lost<T: Default>(&self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        outcome.or_else(|failure| self.pod.end().map(|_| T::default()).ok_or(failure))
    }
}
