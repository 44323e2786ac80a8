use proptest::{collection::vec, prelude::*};

use super::*;
use crate::fixtures::{ms, seeded, v};

fn requests() -> Requests<u8> {
    Requests::new(ms(100), &Tuning::for_size(4))
}

/// Asks whoever is chosen, waits until that lapses, and returns whom and how long.
fn ask_in_vain(requests: &mut Requests<u8>, peers: &[u16], now: &mut Time) -> (u16, u128) {
    let peer = requests.choose(&0, 1, peers.iter().copied().map(v)).unwrap();
    requests.ask(0, peer, 1, *now);
    let asked = std::mem::replace(now, requests.deadline().unwrap());
    assert!(requests.lapse(*now));
    (peer.index, (*now - asked).as_millis())
}

#[test]
fn peers_take_turns_and_each_try_waits_twice_as_long_up_to_a_ceiling() {
    let (mut requests, mut now) = (requests(), Time::ZERO);
    let tries = [(); 6].map(|()| ask_in_vain(&mut requests, &[1, 2, 3], &mut now));
    assert_eq!(tries, [(1, 100), (2, 200), (3, 400), (1, 800), (2, 1600), (3, 1600)]);
}

#[test]
fn a_peer_that_joins_in_late_gets_one_turn_and_not_all_that_it_missed() {
    let (mut requests, mut now) = (requests(), Time::ZERO);
    (0..10).for_each(|_| _ = ask_in_vain(&mut requests, &[1], &mut now));
    assert_eq!([(); 4].map(|()| ask_in_vain(&mut requests, &[1, 2], &mut now).0), [2, 1, 2, 1]);
}

#[test]
fn a_late_answer_closes_its_request_and_lengthens_the_next_wait() {
    let (mut requests, mut now) = (requests(), Time::ZERO);
    (0..2).for_each(|_| _ = ask_in_vain(&mut requests, &[1, 2], &mut now));
    now = ms(4000);
    assert!(requests.answered(&0, v(1), 1, now));
    assert_eq!(ask_in_vain(&mut requests, &[2, 1], &mut now), (1, 8000));
}

#[test]
fn a_liar_is_not_asked_again_at_once_and_does_not_hold_up_another_peer() {
    let mut requests = requests();
    requests.ask(0, v(1), 1, Time::ZERO);
    assert_eq!(requests.choose(&0, 1, [v(1), v(2)]), None);
    requests.answered_wrongly(v(1), Time::ZERO);
    assert_eq!(requests.choose(&0, 1, [v(1)]), None);
    assert_eq!(requests.choose(&0, 1, [v(1), v(2)]), Some(v(2)));
}

#[test]
fn a_window_widens_with_answers_and_halves_once_for_a_burst_of_lapses() {
    let (mut requests, bytes) = (requests(), limits::LEAST_WINDOW_BYTES);
    let fill = |requests: &mut Requests<u8>, now: Time| {
        let mut asked = 0;
        while let Some(peer) = requests.choose(&asked, bytes, [v(1)]) {
            requests.ask(asked, peer, bytes, now);
            asked += 1;
        }
        asked
    };
    assert_eq!(fill(&mut requests, ms(0)), 4);
    (0..4).for_each(|key| assert!(requests.answered(&key, v(1), bytes, ms(1))));
    assert_eq!(fill(&mut requests, ms(1)), 8);
    assert!(requests.lapse(ms(101)));
    assert_eq!(fill(&mut requests, ms(101)), 4);
}

#[test]
fn a_backoff_doubles_its_waits() {
    let mut backoff = Backoff::starting_at(ms(5));
    let fired_at: Vec<u64> = (0..100).filter(|now| backoff.try_fire(ms(*now), ms(2))).collect();
    assert_eq!(fired_at, [5, 7, 11, 19, 35, 67, 99]);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_bytes_in_flight_are_those_awaited_and_keep_within_their_bound(
        moves in vec((0..7_u8, 0..40_u8, 0..3_u16, 1..limits::PAYLOAD_BYTES, 0..90_u64), 1..200),
    ) {
        let (mut requests, mut now) = (requests(), Time::ZERO);
        for (kind, key, peer, bytes, wait) in moves {
            now += ms(wait);
            requests.lapse(now);
            match kind {
                0 => drop(requests.answered(&key, v(peer), bytes, now)),
                1 => requests.answered_wrongly(v(peer), now),
                2 => requests.abandon(|it| it == v(peer)),
                3 => requests.close(|it| *it == key),
                _ => {
                    let chosen = requests.choose(&key, bytes, (0..=peer).map(v));
                    chosen.into_iter().for_each(|peer| requests.ask(key, peer, bytes, now));
                }
            }
            for peer in (0..3).map(v) {
                let awaited = requests.open.values().filter_map(|it| it.awaited);
                let bytes: usize = awaited.filter(|it| it.peer == peer).map(|it| it.bytes).sum();
                prop_assert_eq!(requests.link(peer).in_flight_bytes, bytes);
                prop_assert!(bytes <= limits::IN_FLIGHT_BYTES);
            }
        }
    }
}
