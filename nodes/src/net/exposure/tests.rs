use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};

use super::*;

fn exposure(keys: Value) -> Exposure {
    serde_json::from_value(keys).unwrap()
}

#[test]
fn a_host_is_allowed_only_by_its_whole_name() {
    let (off, open) = (json!({}), json!({"listen": "0.0.0.0"}));
    let named = json!({"allow_hosts": ["Amp.Test", "one_port:8080"]});
    for (keys, own, header, is_allowed) in [
        (&off, "127.0.0.1", "LOCALHOST:1", true),
        (&off, "127.0.0.1", "[::1]:1", true),
        (&off, "127.0.0.1", "192.0.2.1:1", false),
        (&off, "127.0.0.1", "localhost.amp.test", false),
        (&off, "192.0.2.1", "amp.test", true),
        (&open, "127.0.0.1", "192.0.2.1:1", true),
        (&open, "127.0.0.1", "amp.test", false),
        (&named, "127.0.0.1", "amp.test.:1", true),
        (&named, "127.0.0.1", "x.amp.test", false),
        (&named, "127.0.0.1", "amp.test:1@other.test", false),
        (&named, "127.0.0.1", "one_port:8080", true),
        (&named, "127.0.0.1", "one_port:8081", false),
        (&named, "192.0.2.1", "192.0.2.1:1", true),
        (&named, "192.0.2.1", "other.test", false),
        (&json!({"allow_hosts": ["*"]}), "127.0.0.1", "other.test", true),
    ] {
        let found = exposure(keys.clone()).allows_host(own.parse().unwrap(), header);
        assert_eq!(found, is_allowed, "{keys} at {own}: {header}");
    }
}

#[test]
fn an_origin_is_allowed_only_with_its_scheme_and_port() {
    let allowed =
        exposure(json!({"allow_origins": ["HTTP://Page.test:5173/", "https://[::1]:443"]}));
    for origin in ["http://page.test:5173", "https://[::1]"] {
        assert!(allowed.allows_origin(origin), "{origin}");
    }
    for origin in ["https://page.test:5173", "http://page.test", "http://page.test:51730", "null"] {
        assert!(!allowed.allows_origin(origin), "{origin}");
    }
}

#[test]
fn a_server_can_always_be_reached_at_its_host() {
    for (listen, address, bound) in [
        (None, "127.0.0.1:9", "[127.0.0.1:9]"),
        (Some("127.0.0.1"), "127.0.0.1:9", "[127.0.0.1:9]"),
        (Some("0.0.0.0"), "127.0.0.1:9", "[0.0.0.0:9]"),
        (Some("::"), "127.0.0.1:9", "[[::]:9]"),
        (Some("0.0.0.0"), "[::1]:9", "[[::1]:9, 0.0.0.0:9]"),
        (Some("192.0.2.1"), "127.0.0.1:9", "[127.0.0.1:9, 192.0.2.1:9]"),
    ] {
        let addresses = exposure(json!({"listen": listen})).addresses(address.parse().unwrap());
        assert_eq!(format!("{addresses:?}"), bound);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn whatever_is_accepted_reads_back_the_same_once_stored(
        text in r"(https?://)?(\[::1\]|::|[aZ1_é*. -]{0,4})(:[0-9+]{0,3})?/?"
    ) {
        for key in ["allow_hosts", "allow_origins"] {
            if let Ok(read) = serde_json::from_value::<Exposure>(json!({key: [text]})) {
                prop_assert_eq!(exposure(json!(read)), read);
            }
        }
    }
}
