use proptest::prelude::*;

use super::*;
use crate::fixtures::{Chain, seeded};

fn striped() -> impl Strategy<Value = (Payload, Vec<Stripe>)> {
    (10..13_u32, 1..64_usize, any::<prop::sample::Index>()).prop_map(|(bits, whole, rest)| {
        let chain = Chain::new();
        let payload = chain.payload_with(0, (whole << bits) + 1 + rest.index(1 << bits));
        let stripes = chain.stripes(&payload, 1 << bits);
        (payload, stripes)
    })
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn each_stripe_leads_to_the_bodys_hash_and_only_all_make_the_payload(
        (payload, mut stripes) in striped(),
        first: prop::sample::Index,
    ) {
        let first = first.index(stripes.len());
        stripes.rotate_left(first);
        let mut assembly = Assembly::new(&stripes[0]);
        for (place, stripe) in stripes.iter().enumerate() {
            prop_assert_eq!(body_hash(stripe), Some(payload.header.body_hash));
            prop_assert_eq!(lacked(&payload, &assembly.lack()).len(), stripes.len() - place);
            prop_assert!(assembly.whole().is_none() && assembly.add(stripe) && !assembly.add(stripe));
        }
        prop_assert_eq!(assembly.whole(), Some(payload));
    }

    #[test]
    fn a_stripe_that_is_altered_leads_elsewhere(
        (payload, stripes) in striped(),
        [which, place] in any::<[prop::sample::Index; 2]>(),
    ) {
        let stripe = which.get(&stripes);
        let mut flipped = stripe.bytes.to_vec();
        *place.get_mut(&mut flipped) ^= 1;
        let index = (stripe.index + 1 + place.index(stripes.len() - 1) as u8) % stripes.len() as u8;
        for altered in [
            Stripe { bytes: flipped.into(), ..stripe.clone() },
            Stripe { bytes: stripe.bytes.slice(1..), ..stripe.clone() },
            Stripe { index, ..stripe.clone() },
            Stripe { path: stripe.path[1..].to_vec(), ..stripe.clone() },
            Stripe { path: [&[Hash::ZERO], &*stripe.path].concat(), ..stripe.clone() },
        ] {
            prop_assert_ne!(body_hash(&altered), Some(payload.header.body_hash));
        }
    }

    #[test]
    fn no_layout_panics_or_cuts_a_payload_that_it_does_not_fit(
        (payload, stripes) in striped(),
        [body_bytes, stripe_bytes] in [0..34_u32, 0..34].prop_map(|it| it.map(|bits| (1_u64 << bits) as u32)),
        index: u8,
    ) {
        let mut stripe = Stripe { index, ..stripes[0].clone() };
        stripe.layout.statement = Layout { body_bytes, stripe_bytes, ..*stripe.layout };
        prop_assert!(index == 0 || body_hash(&stripe) != Some(payload.header.body_hash));
        prop_assert!(body_bytes as usize == payload.body.len() || cut(&payload, &stripe.layout).is_empty());
    }
}
