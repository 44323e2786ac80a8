//! The top of a body's BLAKE3 tree, from its stripes up.

use blake3::hazmat::{self, HasherExt, Mode};

use crate::crypto::Hash;

/// The hash of each stripe. There are at least two.
pub struct Tree(pub Vec<Hash>);

/// How many of a node's leaves are on its left: the largest power of two that leaves some over.
fn left_leaves(count: usize) -> usize {
    count.next_power_of_two() / 2
}

fn parent(left: Hash, right: Hash, is_root: bool) -> Hash {
    let (left, right) = (left.as_bytes(), right.as_bytes());
    Hash::from_bytes(match is_root {
        true => hazmat::merge_subtrees_root(left, right, Mode::Hash).into(),
        false => hazmat::merge_subtrees_non_root(left, right, Mode::Hash),
    })
}

fn node(leaves: &[Hash], is_root: bool) -> Hash {
    if let [leaf] = leaves {
        return *leaf;
    }
    let (left, right) = leaves.split_at(left_leaves(leaves.len()));
    parent(node(left, false), node(right, false), is_root)
}

impl Tree {
    /// `offset` and `bytes` must be those of a stripe of some layout, or this panics.
    pub fn leaf(offset: usize, bytes: &[u8]) -> Hash {
        let mut hasher = blake3::Hasher::new();
        Hash::from_bytes(hasher.set_input_offset(offset as u64).update(bytes).finalize_non_root())
    }

    pub fn root(&self) -> Hash {
        node(&self.0, true)
    }

    /// The siblings on the way from a leaf to the root.
    pub fn path(&self, mut index: usize) -> Vec<Hash> {
        let (mut leaves, mut path): (&[Hash], Vec<Hash>) = (&self.0, Vec::new());
        while leaves.len() > 1 {
            let (left, right) = leaves.split_at(left_leaves(leaves.len()));
            let (own, sibling) = if index < left.len() { (left, right) } else { (right, left) };
            path.push(node(sibling, false));
            (leaves, index) = (own, index.checked_sub(left.len()).unwrap_or(index));
        }
        path.reverse();
        path
    }

    /// Where `path` leads from a leaf that is at `index` of `count`, if it is of the right length.
    pub fn root_from(leaf: Hash, (index, count): (usize, usize), path: &[Hash]) -> Option<Hash> {
        climb(leaf, (index, count), path, true)
    }
}

fn climb(leaf: Hash, (index, count): (usize, usize), path: &[Hash], is_root: bool) -> Option<Hash> {
    if count == 1 {
        return path.is_empty().then_some(leaf);
    }
    let ((sibling, below), left) = (path.split_last()?, left_leaves(count));
    Some(match index.checked_sub(left) {
        None => parent(climb(leaf, (index, left), below, false)?, *sibling, is_root),
        Some(index) => parent(*sibling, climb(leaf, (index, count - left), below, false)?, is_root),
    })
}
