//! The body of a frame.
#![no_main]

use amp::gossip::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(message) = amp_fuzz::round_trip::<Message>(bytes) else { return };
    let _ = (message.kind(), message.position(), message.is_within_limits());
    if let Message::Payload(payload) = message
        && let Some(transactions) = payload.transactions()
    {
        assert_eq!(amp::types::Transaction::join_all(&transactions), payload.body);
    }
});
