//! A proposer that signs, beside each payload, stripes that make no payload.

use amp::{
    crypto::Hash,
    effect::Refusal,
    gossip::Message,
    limits,
    stripes::Tree,
    types::{Header, Layout, Payload, Role, Stripe, Transaction},
};

use super::{Adversary, AdversaryContext, Outgoing, Spec};

const VARIANTS: &[&str] = &["two-bodies", "two-layouts", "two-headers"];

pub const SPEC: Spec = Spec {
    takes: &["how"],
    variants: VARIANTS,
    provokes: Some(Refusal::FalseStripe),
    needs_stripes: true,
    rewrites_payloads: true,
    ..Spec::new("inconsistent-stripes", Role::Proposer, |options| {
        Box::new(Inconsistent { how: options.how.clone() })
    })
};

struct Inconsistent {
    how: Option<String>,
}

/// A payload of valid transactions that is large enough for two stripes.
fn rival_of(honest: &Payload, context: &AdversaryContext) -> Payload {
    let sequence = honest.header.sequence;
    let expiry = honest.transactions().and_then(|all| all.first().map(|it| it.expiry));
    let one =
        context.as_chain_takes(context.transaction(!u64::from(sequence), expiry.unwrap_or(0)));
    let all: Vec<Transaction> = vec![one.clone(); limits::LEAST_STRIPE_BYTES / one.size() + 1];
    context.payload(sequence, &all)
}

impl Adversary for Inconsistent {
    fn send(&mut self, outgoing: Outgoing, context: &mut AdversaryContext) {
        let Message::Payload(honest) = &outgoing.message else { return context.forward(outgoing) };
        let Payload { header, body } = rival_of(honest, context);
        let half: usize = body.len().next_power_of_two() / 2;
        let pieces = [body.slice(..half), body.slice(half..)];
        let [first, last] = [Tree::leaf(0, &pieces[0]), Tree::leaf(half, &pieces[1])];
        let (key, chain) = (&context.identity.key, &context.genesis().chain_id);
        let header_of = |tree: &Tree| Header { body_hash: tree.root(), ..header.statement };
        let stripe = |index: u8, (tree, leaf): (&Tree, usize), id, body_bytes: usize| Stripe {
            header: key.sign(chain, header_of(tree)),
            layout: key.sign(
                chain,
                Layout { id, body_bytes: body_bytes as u32, stripe_bytes: half as u32 },
            ),
            index,
            path: tree.path(leaf),
            is_to_relay: false,
            bytes: pieces[usize::from(index)].clone(),
        };
        let turn = header.sequence as usize % VARIANTS.len();
        let stripes: [Stripe; 2] = match self.how.as_deref().unwrap_or(VARIANTS[turn]) {
            // Both lead to the signed hash: one as the last of two, one as the first of three.
            "two-layouts" => {
                let tree = Tree(vec![first, Hash::ZERO, last]);
                let id = header_of(&tree).id();
                [stripe(1, (&tree, 2), id, body.len()), stripe(0, (&tree, 0), id, 2 * half + 1)]
            }
            // The second is of another body, whose header it may bring with it.
            how => {
                let (signed, other) = (Tree(vec![Hash::ZERO, last]), Tree(vec![first, last]));
                let id = header_of(&signed).id();
                let own = stripe(1, (&signed, 1), id, body.len());
                let mut foreign = stripe(0, (&other, 0), id, body.len());
                if how == "two-bodies" {
                    foreign.header = own.header.clone();
                }
                [own, foreign]
            }
        };
        for stripe in stripes {
            context.send_byzantine(outgoing.to.clone(), Message::Stripe(stripe));
        }
        context.forward(outgoing);
    }
}
