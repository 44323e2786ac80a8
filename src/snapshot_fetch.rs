//! Gets a snapshot from peers, for a node whose next height they have pruned.
//!
//! ```text
//! stuck ──▶ the epochs since ──▶ a manifest that a decision vouches for ──▶ its chunks
//! ```
//!
//! Nothing is kept until the manifest is proved, and then only chunks that it names. So no peer can
//! make a node hold more than the true snapshot. One that lies is not asked again until it has
//! connected anew.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;

use crate::{
    codec,
    effect::{Fetched, Refusal},
    epochs::Epochs,
    gossip::{Chunk, Links, Message},
    limits::{IN_FLIGHT_BYTES, SNAPSHOT_CHUNK_BYTES},
    retry::{Backoff, Requests},
    time::Time,
    types::{ChainState, Height, Manifest, NodeName, SnapshotId, SnapshotOffer, Tuning},
    verifier::Verifier,
};

/// How much of a snapshot a node needs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    ChainState,
    Whole,
}

pub struct SnapshotFetch {
    verifier: Verifier,
    tuning: Arc<Tuning>,
    extent: Extent,
    /// The last height that the node needs from nobody, and when it next asks for a snapshot.
    stuck: (Height, Backoff),
    /// The validators that owe an offer, and the one that was asked last.
    asked: BTreeSet<NodeName>,
    last_asked: Option<NodeName>,
    liars: BTreeSet<NodeName>,
    download: Option<Download>,
}

struct Download {
    id: SnapshotId,
    offer: SnapshotOffer,
    source: NodeName,
    count: u32,
    chunks: BTreeMap<u32, Bytes>,
    requests: Requests<u32>,
}

impl Download {
    /// The first chunks that have not come, as many as may be on their way at once.
    fn missing(&self) -> Vec<u32> {
        let missing = (0..self.count).filter(|index| !self.chunks.contains_key(index));
        missing.take(IN_FLIGHT_BYTES / SNAPSHOT_CHUNK_BYTES).collect()
    }

    /// Whether the peers may all have dropped this snapshot.
    fn is_stalled(&self) -> bool {
        self.requests.keys().any(|index| self.requests.tries(&index) > 2)
    }

    /// A vouched snapshot is well formed, unless more than f have vouched for a false one.
    fn assemble(self) -> Option<Fetched> {
        let mut body: Vec<u8> = Vec::new();
        self.chunks.into_values().for_each(|chunk| body.extend(chunk));
        let chain = body.get(..self.offer.manifest.chain_bytes as usize)?;
        let chain: ChainState = codec::decode(chain).ok()?;
        let commit = &self.offer.commit;
        let is_of_commit = (chain.height, chain.value) == (commit.height, commit.value);
        is_of_commit.then_some(Fetched { offer: self.offer, chain, body })
    }
}

/// The validators that say they have pruned the height after `have`.
fn pruners(have: Height, links: &Links, now: Time) -> impl Iterator<Item = NodeName> {
    let peers = links.claims(now).map(|(peer, _)| peer);
    peers.filter(move |peer| links.has_pruned(*peer, have.saturating_add(1)))
}

fn is_surely_pruned(have: Height, epochs: &Epochs, links: &Links, now: Time) -> bool {
    let pruners = pruners(have, links, now).map(|peer| peer.index);
    epochs.at(have.saturating_add(1)).validators.has_correct(pruners.collect())
}

impl SnapshotFetch {
    pub fn new(verifier: Verifier, tuning: Arc<Tuning>, extent: Extent) -> Self {
        let (asked, liars) = (BTreeSet::new(), BTreeSet::new());
        let stuck = (Height::MAX, Backoff::starting_at(Time::ZERO));
        Self { verifier, tuning, extent, stuck, asked, last_asked: None, liars, download: None }
    }

    /// The requests that are due, for a node that needs the heights after `have`.
    pub fn poll(
        &mut self,
        have: Height,
        epochs: &Epochs,
        links: &Links,
        now: Time,
    ) -> Vec<(NodeName, Message)> {
        if self.stuck.0 != have {
            // While heights still come, some peer has them. But if a correct one has pruned them,
            // that peer may be sending just enough to keep the node behind.
            if self.stuck.0 == Height::MAX || !is_surely_pruned(have, epochs, links, now) {
                self.stuck.1 = Backoff::starting_at(now + self.tuning.retry_timeout());
            }
            self.stuck.0 = have;
            self.download.take_if(|it| it.id.height <= have);
        }
        let mut requests: Vec<(NodeName, Message)> = self.want_chunks(links, now);
        if self.download.as_ref().is_none_or(Download::is_stalled)
            && let Some(peer) = self.next_source(epochs, links, now)
            && self.stuck.1.try_fire(now, self.tuning.retry_timeout())
        {
            self.asked.insert(peer);
            self.last_asked = Some(peer);
            requests.push((peer, Message::WantSnapshot(epochs.latest().number)));
        }
        requests
    }

    /// The next in turn of the validators that say they have pruned what is needed. A node that
    /// keeps every height does not give that up on the word of f or less.
    fn next_source(&self, epochs: &Epochs, links: &Links, now: Time) -> Option<NodeName> {
        let have: Height = self.stuck.0;
        let is_believed =
            self.tuning.retain.is_some() || is_surely_pruned(have, epochs, links, now);
        let sources =
            pruners(have, links, now).filter(|peer| is_believed && !self.liars.contains(peer));
        sources.min_by_key(|peer| Some(*peer) <= self.last_asked)
    }

    fn want_chunks(&mut self, links: &Links, now: Time) -> Vec<(NodeName, Message)> {
        let Some(download) = &mut self.download else { return Vec::new() };
        download.requests.abandon(|peer| !links.hears(peer, now) || self.liars.contains(&peer));
        download.requests.lapse(now);
        let mut peers: Vec<NodeName> = links.claims(now).map(|(peer, _)| peer).collect();
        peers.retain(|peer| !self.liars.contains(peer));
        peers.sort_by_key(|peer| *peer != download.source);
        let missing = download.missing();
        let want = |index: u32| {
            let peer = download.requests.choose(&index, SNAPSHOT_CHUNK_BYTES, peers.clone())?;
            download.requests.ask(index, peer, SNAPSHOT_CHUNK_BYTES, now);
            Some((peer, Message::WantChunk(download.id, index)))
        };
        missing.into_iter().filter_map(want).collect()
    }

    /// Whether `peer` owed an offer, or the epochs before one. It owes none from now on.
    pub fn take_answer(&mut self, peer: NodeName) -> bool {
        self.asked.remove(&peer)
    }

    /// Allows the next request at once, since an answer has brought later epochs.
    pub fn ask_again(&mut self, now: Time) {
        self.stuck.1 = Backoff::starting_at(now);
    }

    pub fn receive_offer(
        &mut self,
        from: NodeName,
        offer: SnapshotOffer,
        epochs: &Epochs,
    ) -> Result<(), Refusal> {
        if !self.take_answer(from) {
            return Ok(());
        }
        self.verifier.snapshot(&offer, epochs).inspect_err(|_| self.shun(from))?;
        let id = offer.manifest.id();
        let may_begin = self.download.as_ref().is_none_or(|it| it.is_stalled() && it.id != id);
        if may_begin && id.height > self.stuck.0 {
            let Manifest { chain_bytes, chunks, .. } = &offer.manifest;
            let count = match self.extent {
                Extent::ChainState => chain_bytes.div_ceil(SNAPSHOT_CHUNK_BYTES as u64) as u32,
                Extent::Whole => chunks.len() as u32,
            };
            let requests = Requests::new(self.tuning.retry_timeout(), &self.tuning);
            let chunks = BTreeMap::new();
            self.download = Some(Download { id, offer, source: from, count, chunks, requests });
        }
        Ok(())
    }

    /// Returns the snapshot, if this was the last of its chunks.
    pub fn receive_chunk(
        &mut self,
        from: NodeName,
        Chunk { snapshot, index, bytes }: Chunk,
        now: Time,
    ) -> Result<Option<Fetched>, Refusal> {
        let is_asked =
            |it: &&mut Download| it.id == snapshot && it.requests.was_asked(&index, from);
        let Some(download) = self.download.as_mut().filter(is_asked) else { return Ok(None) };
        let due = download.offer.manifest.chunks.get(index as usize);
        if due != Some(&Manifest::hash_chunk(&bytes)) {
            self.shun(from);
            return Err(Refusal::FalseSnapshot);
        }
        download.requests.answered(&index, from, bytes.len(), now);
        download.chunks.insert(index, bytes);
        let whole = self.download.take_if(|it| it.chunks.len() == it.count as usize);
        whole.map(|it| it.assemble().ok_or(Refusal::FalseSnapshot)).transpose()
    }

    fn shun(&mut self, liar: NodeName) {
        self.liars.insert(liar);
        self.stuck.1 = Backoff::starting_at(Time::ZERO);
    }

    pub fn disconnect(&mut self, peer: NodeName) {
        self.liars.remove(&peer);
        self.asked.remove(&peer);
    }

    /// The height of the snapshot that is being fetched, and how many chunks have come, of how many.
    pub fn progress(&self) -> Option<(Height, usize, usize)> {
        self.download.as_ref().map(|it| (it.id.height, it.chunks.len(), it.count as usize))
    }
}
