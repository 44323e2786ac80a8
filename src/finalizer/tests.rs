use proptest::{collection::vec, prelude::*};

use super::*;
use crate::fixtures::{Chain, Node, application, first_value, p, seeded, transaction, v};

fn finalize(finalizer: &mut Finalizer, height: Height, payloads: &[Payload]) -> Block {
    let mut payloads = payloads.to_vec();
    payloads.sort_by_key(Payload::id);
    let ids = payloads.iter().map(Payload::id).collect();
    finalizer
        .finalize(
            Ordered {
                height,
                value: first_value().id(),
                stamp: None,
                payloads: ids,
                keys: Vec::new(),
                snapshot: None,
            },
            &payloads,
        )
        .0
}

fn first_block(payloads: &[Payload]) -> Block {
    finalize(&mut Finalizer::new(application("bytes")), 1, payloads)
}

fn statuses(block: &Block) -> Vec<Status> {
    block.receipts.iter().map(|receipt| receipt.status).collect()
}

#[test]
fn fee_per_gas_is_compared_exactly_and_zero_gas_never_runs() {
    // The middle three are equal as floats and overflow a 64-bit product.
    let top = u64::MAX;
    let expected = [(top, 1), (3, 2), (top - 1, top - 2), (top, top - 1), (1, 1), (2, 3), (0, 1)];
    let prices = expected.iter().rev().chain(&[(9, 0)]);
    let members: Vec<_> =
        prices.map(|(fee, gas)| Transaction::new(*fee, *gas, 9, vec![])).collect();
    let block = first_block(&[Chain::new().payload_of(0, 0, &members)]);
    assert_eq!(
        block.receipts.iter().map(|it| (it.priority_fee, it.gas)).collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn equal_prices_go_by_payload_id_and_then_by_hash() {
    let chain = Chain::new();
    let members: Vec<Transaction> = (0..8).map(transaction).collect();
    let block = first_block(&[
        chain.payload_of(0, 0, &members[..4]),
        chain.payload_of(1, 0, &members[4..]),
    ]);
    assert_eq!(block.receipts.len(), 8);
    assert!(block.receipts.is_sorted_by_key(|it| (block.payloads[it.payload as usize], it.hash)));
}

#[test]
fn a_repeated_transaction_stays_in_the_block_and_runs_once_until_it_expires() {
    let (chain, once) = (Chain::new(), Transaction::new(0, 1, 2, vec![]));
    let mut finalizer = Finalizer::new(application("bytes"));
    let payloads =
        [chain.payload_of(0, 0, &[once.clone(), once.clone()]), chain.payload_of(1, 0, &[once])];
    let first = finalize(&mut finalizer, 1, &payloads);
    assert_eq!(statuses(&first), [Status::Ok, Status::Duplicate, Status::Duplicate]);
    let second = finalize(&mut finalizer, 2, &payloads[1..]);
    assert_eq!(statuses(&second), [Status::Duplicate]);
    assert_eq!((second.parent, second.state_hash), (first.hash(), first.state_hash));
    assert_eq!(statuses(&finalize(&mut finalizer, 3, &payloads[1..])), [Status::Expired]);
    assert!(finalizer.ran.is_empty());
}

#[test]
fn a_transaction_runs_only_within_its_lifetime() {
    let last = 1 + limits::TRANSACTION_LIFETIME_HEIGHTS;
    let status = |expiry: Height| {
        let members = [Transaction::new(0, 1, expiry, vec![])];
        first_block(&[Chain::new().payload_of(0, 0, &members)]).receipts[0].status
    };
    let expected = [Status::Expired, Status::Ok, Status::Ok, Status::Premature, Status::Premature];
    assert_eq!([0, 1, last, last + 1, Height::MAX].map(status), expected);
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_block_does_not_depend_on_the_order_of_arrival(
        contents in vec(vec((0..4_u64, 1..4_u64), 1..5), 5),
        order in Just(vec![0, 1, 2, 3, 4]).prop_shuffle(),
        is_fifo: bool,
    ) {
        let chain = if is_fifo { Chain::fifo() } else { Chain::new() };
        let payloads: Vec<Payload> = (0..).zip(contents).map(|(number, prices): (u16, _)| {
            let members = prices.into_iter().map(|(fee, gas)| Transaction::new(fee, gas, 9, vec![]));
            chain.payload_of(number % 2, u32::from(number / 2), &members.collect::<Vec<_>>())
        }).collect();
        let history = chain.history(&[&crate::fixtures::sorted(&payloads), &[]]);
        let (mut first, mut second) = (Node::after(&chain, 0, &history), Node::after(&chain, 1, &history));
        for (payload, place) in payloads.iter().zip(order) {
            first.hear(p(0), payload.clone());
            second.hear(v(2), payloads[place as usize].clone());
        }
        prop_assert_eq!(first.blocks[1].payloads.len(), 5);
        prop_assert_eq!(first.blocks, second.blocks);
    }
}
