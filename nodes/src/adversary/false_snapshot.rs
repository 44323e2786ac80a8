//! Serves a snapshot with another state in it, or one that never ends, and reports the false
//! digest in its own extensions. It claims to have pruned everything, so that peers turn to it.

use amp::{
    app::Bytes,
    effect::Refusal,
    gossip::{Chunk, Kept, Message},
    limits::{SNAPSHOT_BYTES, SNAPSHOT_CHUNK_BYTES},
    types::{
        Certificate, Content, Height, Manifest, Report, Role, SnapshotId, SnapshotOffer, Value,
    },
};
use strum::{VariantArray, VariantNames};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: <Lie as VariantNames>::VARIANTS,
    provokes: Some(Refusal::FalseSnapshot),

    needs_pruning: true,
    ..Spec::new("false-snapshot", Role::Validator, |options| {
        let how = options.how.as_deref().and_then(|how| how.parse().ok());
        Box::new(FalseSnapshot { how, ..FalseSnapshot::default() })
    })
};

/// The chunks of junk that follow an endless manifest, unasked.
const JUNK_CHUNKS: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq, strum::EnumString, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
enum Lie {
    /// The true manifest, and a last chunk that differs.
    Chunk,
    /// A manifest for that chunk, with the true proof. Its own report there may name it.
    Manifest,
    /// The same, with a proof in which every report is rewritten to name it.
    Proof,
    /// The longest manifest that there may be.
    Endless,
}

#[derive(Default)]
struct FalseSnapshot {
    how: Option<Lie>,
    offers: usize,
    /// The true snapshot that was offered last, and the false one that it became.
    offered: Option<(SnapshotId, SnapshotId)>,
}

/// Changes the state by as little as can be. The bundled applications can still restore it.
fn falsify(chunk: &[u8]) -> Bytes {
    let mut bytes: Vec<u8> = chunk.to_vec();
    bytes.last_mut().into_iter().for_each(|last| *last ^= 1);
    bytes.into()
}

fn false_manifest(height: Height, context: &AdversaryContext) -> Option<Manifest> {
    let (mut manifest, _) = context.archive?.snapshot(height)?;
    let last = manifest.chunks.len().checked_sub(1)?;
    let chunk = context.archive?.chunk(manifest.id(), last as u32)?;
    manifest.chunks[last] = Manifest::hash_chunk(&falsify(&chunk));
    Some(manifest)
}

fn with_reports_of(id: SnapshotId, value: &Value) -> Value {
    let mut content = value.content().clone();
    if let Content::Certificate(Certificate { votes, .. })
    | Content::BlockWithCommit { last_commit: Certificate { votes, .. }, .. } = &mut content
    {
        let reports = votes.iter_mut().flat_map(|vote| &mut vote.extension.report);
        reports.for_each(|report| report.snapshot = Some(id));
    }
    Value::new(content)
}

impl FalseSnapshot {
    fn offer(
        &mut self,
        Outgoing { to, .. }: &Outgoing,
        mut offer: SnapshotOffer,
        context: &mut AdversaryContext,
    ) {
        let lies = <Lie as VariantArray>::VARIANTS;
        let (lie, honest) =
            (self.how.unwrap_or(lies[self.offers % lies.len()]), offer.manifest.id());
        self.offers += 1;
        match lie {
            Lie::Chunk => {}
            Lie::Manifest | Lie::Proof => {
                offer.manifest = false_manifest(honest.height, context).unwrap_or(offer.manifest);
            }
            Lie::Endless => {
                offer.manifest.chunks.resize(SNAPSHOT_BYTES / SNAPSHOT_CHUNK_BYTES, honest.digest)
            }
        }
        let snapshot = offer.manifest.id();
        if lie == Lie::Proof {
            offer.proof.value = with_reports_of(snapshot, &offer.proof.value);
        }
        self.offered = Some((honest, snapshot));
        let mut message = Message::Snapshot(Box::new(offer));
        message.sign_again(&context.author());
        context.send_byzantine(to.clone(), message);
        for index in (0..JUNK_CHUNKS).filter(|_| lie == Lie::Endless) {
            let bytes = vec![0xee; SNAPSHOT_CHUNK_BYTES].into();
            context.send_byzantine(to.clone(), Message::Chunk(Chunk { snapshot, index, bytes }));
        }
    }

    /// The machine has no such snapshot, so a request for the false one is answered here.
    fn serve(
        &self,
        (asked, index): (SnapshotId, u32),
        context: &mut AdversaryContext,
    ) -> Option<()> {
        let (honest, _) = self.offered.filter(|it| it.1 == asked && it.0 != asked)?;
        let chunk = Chunk { snapshot: asked, index, bytes: context.archive?.chunk(honest, index)? };
        let everyone = context.all_peers.iter().copied().collect();
        context.send_byzantine(everyone, Message::Chunk(with_false_end(chunk, context)));
        Some(())
    }
}

fn with_false_end(chunk: Chunk, context: &AdversaryContext) -> Chunk {
    let head = context.archive.and_then(|it| it.snapshot(chunk.snapshot.height));
    let is_last =
        head.is_some_and(|(manifest, _)| manifest.chunks.len() == chunk.index as usize + 1);
    if is_last { Chunk { bytes: falsify(&chunk.bytes), ..chunk } } else { chunk }
}

impl Adversary for FalseSnapshot {
    fn hears(&mut self, message: &Message, context: &mut AdversaryContext) -> bool {
        !matches!(message, Message::WantChunk(id, index) if self.serve((*id, *index), context).is_some())
    }

    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        match outgoing.message.clone() {
            Message::Summary(mut summary) => {
                summary.kept = summary.kept.map(|kept| Kept { oldest: Height::MAX, ..kept });
                context.send(outgoing.to, Message::Summary(summary));
            }
            Message::Snapshot(offer) => self.offer(&outgoing, *offer, context),
            Message::Chunk(chunk) => {
                let chunk = with_false_end(chunk, context);
                context.send_byzantine(outgoing.to, Message::Chunk(chunk));
            }
            _ => {
                let own = context.report.and_then(|report| report.snapshot);
                match own.and_then(|id| false_manifest(id.height, context)).map(|it| it.id()) {
                    None => context.forward(outgoing),
                    snapshot => context.rewrite_report(outgoing, |_, it| Report { snapshot, ..it }),
                }
            }
        }
    }
}
