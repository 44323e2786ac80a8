//! Cuts a payload into stripes, and puts it together again.
//!
//! A header names its body by the BLAKE3 hash, which is the root of a binary tree over the body's
//! bytes. Each stripe is one subtree, and comes with its path to the root. So a stripe proves that it
//! belongs to the signed header, and stripes of one layout that all do so are the body. It need not
//! be hashed again.
//!
//! There is no erasure code. One that made up for f of 3f + 1 stripes would take a third of the
//! proposer's link at all times. A stripe that is withheld is dealt again instead.

mod tree;

use std::collections::BTreeMap;

use bytes::Bytes;

pub use self::tree::Tree;
use crate::{
    crypto::{Hash, Signed},
    types::{Header, Lack, Layout, Payload, Stripe},
};

/// All the stripes of `payload`, or none if `layout` is not one of its layouts.
pub fn cut(payload: &Payload, layout: &Signed<Layout>) -> Vec<Stripe> {
    let fits = layout.id == payload.id() && layout.body_bytes as usize == payload.body.len();
    let ranges = (0..=u8::MAX).map_while(|index| layout.range(index).filter(|_| fits));
    let pieces: Vec<(usize, Bytes)> = ranges.map(|it| (it.start, payload.body.slice(it))).collect();
    let tree = Tree(pieces.iter().map(|(offset, bytes)| Tree::leaf(*offset, bytes)).collect());
    let stripe = |((_, bytes), index): ((usize, Bytes), u8)| Stripe {
        header: payload.header.clone(),
        layout: layout.clone(),
        index,
        path: tree.path(index.into()),
        is_to_relay: false,
        bytes,
    };
    pieces.into_iter().zip(0..).map(stripe).collect()
}

/// The stripes of `payload` that answer `lack`.
pub fn lacked(payload: &Payload, lack: &Lack) -> Vec<Stripe> {
    let mut stripes: Vec<Stripe> = cut(payload, &lack.layout);
    stripes.retain(|stripe| lack.indexes.contains(&stripe.index));
    stripes
}

/// The hash of any body that has this stripe in its place, if the stripe fits its layout.
pub fn body_hash(Stripe { layout, index, path, bytes, .. }: &Stripe) -> Option<Hash> {
    let range = layout.range(*index).filter(|range| range.len() == bytes.len())?;
    Tree::root_from(Tree::leaf(range.start, bytes), (usize::from(*index), layout.count()?), path)
}

/// The stripes of one payload that have come so far. The caller has verified each.
pub struct Assembly {
    pub header: Signed<Header>,
    pub layout: Signed<Layout>,
    stripes: BTreeMap<u8, Bytes>,
}

impl Assembly {
    /// An empty one, for stripes like this.
    pub fn new(Stripe { header, layout, .. }: &Stripe) -> Self {
        Self { header: header.clone(), layout: layout.clone(), stripes: BTreeMap::new() }
    }

    /// A proposer can sign the root of a tree that is no body's, and for each stripe a layout under
    /// which it leads there. So stripes of different layouts must never be joined.
    pub fn takes(&self, stripe: &Stripe) -> bool {
        *self.layout == *stripe.layout
    }

    /// Returns whether the stripe is new.
    pub fn add(&mut self, stripe: &Stripe) -> bool {
        self.stripes.insert(stripe.index, stripe.bytes.clone()).is_none()
    }

    pub fn lack(&self) -> Lack {
        let all = (0..=u8::MAX).take(self.layout.count().unwrap_or(0));
        let indexes = all.filter(|index| !self.stripes.contains_key(index)).collect();
        Lack { layout: self.layout.clone(), indexes }
    }

    pub fn whole(&self) -> Option<Payload> {
        (Some(self.stripes.len()) == self.layout.count()).then(|| {
            let pieces: Vec<&[u8]> = self.stripes.values().map(Bytes::as_ref).collect();
            Payload { header: self.header.clone(), body: pieces.concat().into() }
        })
    }
}

#[cfg(test)]
mod tests;
