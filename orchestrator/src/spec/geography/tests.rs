use proptest::prelude::*;
use serde_json::{Value, json};

use super::{csv::Sheet, *};
use crate::spec::{input::Document, testnet::Testnet};

const REGIONS: [&str; 2] = ["London", "Sao Paulo"];

/// The latencies in milliseconds between [`REGIONS`], row by row.
fn figures(text: &str) -> Result<Vec<f64>, String> {
    let sheet = Sheet::parse(text, "f.csv").map_err(|it| it.to_string())?;
    let pairs = REGIONS.iter().flat_map(|from| REGIONS.map(|to| sheet.latency(from, to)));
    pairs.map(|it| it.map(f64::from).map_err(|it| it.to_string())).collect()
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    for text in [
        "From/to,London,Sao Paulo\nLondon,0,94.5\nSao Paulo,95,1\n",
        "To \\ From,London,Sao Paulo\nLondon,0,95\nSao Paulo,94.5,1\n",
        ";LONDON;são_paulo\r\nlondon;0;94,5\r\nSÃO-PAULO;95;1",
        "sep=;\rLatencies, 2024;;\r;;\r;London;Sao Paulo\r\rLondon;-;94,50\rSao Paulo;95,00;1\r",
        "London,Sao Paulo\n\n,London,Sao Paulo\nLondon,,\"94,5\"\nSao Paulo,95,1\nSource: us,,\n",
        "\t\tLondon\t\tSao Paulo\t\n\tSao Paulo\t95 ms\t\t1ms\t\n\tLondon\t0\t\t0.0945 s\t\n",
        "\"London\", \"Sao Paulo\"\n\"London\", 0, 94.5\n\"Sao Paulo\", 9.5E+01, 1\n",
        "Sao Paulo,London,From/to\n94.5,-,London\n1,95,Sao Paulo\n",
        ",region,London,Sao Paulo\n0,London,0,94.5\n1,Sao Paulo,95,1\n",
        "One-way latency (s)\n,London,Sao Paulo\nLondon,0,0.0945\nSao Paulo,0.095,0.001\n",
        ",London (µs),Sao Paulo [ms]\nLondon,0,94.5\nSao Paulo,\"95,000.0\",1\n",
        ",London,Sao Paulo\n,us,ms\nLondon,0,94.5\nSao Paulo,95 000,1\n",
        "| | London | Sao Paulo |\n|---|---|---|\n| London | 0 | 94.5 |\n| Sao Paulo | 95 | 1 |\n",
        "to        London  SaoPaulo\nLondon         0      94.5\nSaoPaulo      95         1\n",
        ",London,Oslo,Sao Paulo\nLondon,0,?,94.5\nOslo,n/a,0,\nSao Paulo,95,-3,1\n",
        "To;From;ms\nSao Paulo;London;94,5\nLondon;Sao Paulo;95\nSao Paulo;Sao Paulo;1\n",
    ] {
        assert_eq!(figures(text), Ok(vec![0.0, 94.5, 95.0, 1.0]), "{text}");
    }
}

#[test]
fn half_a_table_stands_for_both_directions() {
    for text in [
        ",London,Oslo,Sao Paulo\nLondon,0,9,94\nOslo,,0,99\nSao Paulo,,,0\n",
        ",London,Oslo,Sao Paulo\nLondon,0\nOslo,9,0\nSao Paulo,94,99,0\n",
        "from,to,latency\nSao Paulo,London,94\n",
        "Title\nSource,Target,ms\nOslo,London,9\nLondon,Sao Paulo,94\nLondon,Oslo,9\nOslo,Sao Paulo,9",
    ] {
        assert_eq!(figures(text), Ok(vec![0.0, 94.0, 94.0, 0.0]), "{text}");
    }
}

#[test]
fn three_digits_after_a_mark_are_read_as_the_rest_of_the_file_shows() {
    let first = |there: &str, back: &str| {
        figures(&format!(";London;Sao Paulo\nLondon;0;{there}\nSao Paulo;{back};0")).map(|it| it[1])
    };
    assert_eq!(first("1,250", "1,5"), Ok(1.25));
    assert_eq!(first("1,250", "1.5"), Ok(1250.0));
    assert_eq!(first("1.250", "94.125"), Ok(1.25));
    assert!(first("1,250", "95").unwrap_err().contains("may be 1250 or 1.25"));
}

#[test]
fn a_flaw_is_named_with_its_cell() {
    let header = ",London,Oslo,Sao Paulo\n\n";
    let rest = "Oslo,9,0,99\nSao Paulo,94,99,0\n";
    let with_row = |row: &str| format!("{header}{row}\n{rest}");
    for (text, message) in [
        (with_row("London,0,9,"), "f.csv:3: cell D3 is empty, so there is no latency from London"),
        (with_row("London,0,9,far"), "cell D3 (London to Sao Paulo) has \"far\": that is no num"),
        (with_row("London,0,9,90-95"), "cell D3 (London to Sao Paulo) has \"90-95\": that is no"),
        (with_row("London,0,9,-94"), "cell D3 (London to Sao Paulo) has \"-94\": a latency is"),
        (with_row("London,0,9,94,5"), "cell E3 has \"5\", and the header has nothing above it"),
        (with_row("London,0,94"), "cell D3 is missing: the row of \"London\" ends before"),
        (with_row("Londn,0,9,94"), "no row names the region \"London\"\n  did you mean \"Londn\""),
        (with_row("London,0,9,94\nlondon,0,9,9"), "cell A4 repeats the region London, after A3"),
        (",London,Oslo\nLondon,0,9\nOslo,9,0".into(), "no column names the region \"Sao Paulo\""),
        (format!("RTT (ms)\n{}", with_row("London,0,9,94")), "cell A1 says \"RTT (ms)\""),
        (format!("in ms\nin seconds\n{}", with_row("London,0,9,94")), "A2 and cell A1 differ"),
        ("from,to,ms\nLondon,Oslo,9\nOslo,Sao Paulo,9".into(), "no latency from London to Sao"),
        ("from,to,p50,p99\nLondon,Sao Paulo,94,99".into(), "cell D1 and cell C1 both head"),
        ("London,0,94\nSao Paulo,94,0".into(), "no row is a header"),
        (" \n".into(), "the file is empty"),
    ] {
        let problem = figures(&text).unwrap_err();
        assert!(problem.contains(message), "{text}\n{problem}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_table_in_any_dialect_reads_back(
        hundredths in prop::array::uniform4(0_u32..1_000_000),
        separator in prop::sample::select(&[",", ";", "\t", "|"][..]),
        mark in prop::sample::select(&[".", ","][..]),
        line_end in prop::sample::select(&["\n", "\r\n", "\r", "\n\n"][..]),
        title in prop::sample::select(&["", "Latencies; 2024, one way", "# London"][..]),
        margin in 0_usize..3,
    ) {
        let [a, b, c, d] = hundredths.map(|it| format!("\"{}{mark}{:02}\"", it / 100, it % 100));
        let rows = [["", REGIONS[0], REGIONS[1]], [REGIONS[0], &a, &b], [REGIONS[1], &c, &d]];
        let rows = rows.map(|row| separator.repeat(margin) + &row.join(separator));
        let text = format!("{title}{line_end}{}", rows.join(line_end));
        let written = hundredths.map(|it| f64::from(it) / 100.0);
        prop_assert_eq!(figures(&text), Ok(written.to_vec()));
    }

    #[test]
    fn no_text_gives_a_panic_or_a_message_without_the_file(
        text in "(London|Sao Paulo|from|to|[,,,;\t \n\n\"]|[0-9]{1,3}|[.é\u{1b}-]|\\(s\\)){0,40}",
    ) {
        if let Err(problem) = figures(&text) {
            prop_assert!(problem.starts_with("f.csv") && !problem.contains('\u{1b}'), "{problem}");
        }
    }
}

fn testnet(table: Value, resumed: Option<&Testnet>) -> Result<Testnet, String> {
    let table = Document::from_json(table);
    Testnet::read(&table.root(), resumed, &amp::app::bundled()).map_err(|it| it.to_string())
}

fn millis(testnet: &Testnet, from: &str, to: &str) -> f64 {
    testnet.geography.latency(from.parse().unwrap(), to.parse().unwrap()).into()
}

#[test]
fn a_twin_is_with_its_original_and_a_node_in_no_region_has_no_latency() {
    let latencies = json!({"a": {"A": 1, "B": "30ms"}, "b": {"a": 40}});
    let it = testnet(json!({"regions": "A=v0,v1,B=v2", "latencies": latencies}), None).unwrap();
    let pairs = [("v0", "v1"), ("v0", "v2"), ("v2", "v0"), ("v2-twin", "v1"), ("v3", "v0")];
    assert_eq!(pairs.map(|(from, to)| millis(&it, from, to)), [1.0, 30.0, 40.0, 40.0, 0.0]);
    assert!(it.geography.warning(it.nodes()).unwrap().contains("v3 p0 p1 p2"));
}

#[test]
fn a_resumed_chain_keeps_its_latencies_and_its_default_times_follow_them() {
    let plain = testnet(json!({"vote_timeout": "77ms"}), None).unwrap();
    assert!(json!(plain).get("regions").or(json!(plain).get("latencies")).is_none());
    let keys = json!({"regions": "A=v0,B=v1", "latencies": {"A": {"B": 100}}});
    let far = testnet(keys, Some(&plain)).unwrap();
    assert_eq!(
        far.tuning.propose_timeout,
        plain.tuning.propose_timeout + Duration::from_millis(200)
    );
    assert_eq!(far.tuning.vote_timeout, plain.tuning.vote_timeout);
    assert_eq!(testnet(json!({}), Some(&far)).as_ref(), Ok(&far));
    assert_eq!(
        millis(&testnet(json!({"regions": "a=v2,b=v3"}), Some(&far)).unwrap(), "v3", "v2"),
        100.0
    );
    let lacking = testnet(json!({"regions": "A=v0,C=v1"}), Some(&far)).unwrap_err();
    assert!(lacking.contains("no latency from A to C"), "{lacking}");
    assert_eq!(testnet(json!({"regions": "none"}), Some(&far)), Ok(plain));
}

#[test]
fn a_link_between_regions_joins_each_of_their_nodes() {
    let keys = json!({"regions": "A=v0,v1,p0,B=v2,v3,p1", "links": [["A", "A"], ["v0", "b"]]});
    let graph = testnet(keys, None).unwrap().graph();
    let pairs =
        [("v0", "v1"), ("p0", "v1"), ("v0", "v3"), ("p1", "v0"), ("v2", "v3"), ("p1", "v1")];
    let linked = pairs.map(|(a, b)| graph.links(a.parse().unwrap(), b.parse().unwrap()));
    assert_eq!(linked, [true, true, true, true, false, false]);
}

#[test]
fn regions_that_make_no_sense_are_refused() {
    let many: serde_json::Map<String, Value> =
        (0..=MOST_REGIONS).map(|it| (format!("r{it}"), json!(format!("v{it}")))).collect();
    for (keys, message) in [
        (json!({"regions": "A=v0,B=v0"}), "v0 is in A already"),
        (json!({"regions": "A=v9"}), "no node is named \"v9\""),
        (json!({"regions": "A=v0-twin"}), "no node is named \"v0-twin\""),
        (json!({"regions": "V1=v0"}), "is a node's name"),
        (json!({"regions": "New York=v0,new-york=v1"}), "are the same region"),
        (json!({"regions": {"a,b": "v0"}}), "a region's name has a letter"),
        (json!({"regions": {"A": []}}), "the region A has no node"),
        (json!({"regions": {"latencies": "world"}}), "put other settings above it"),
        (json!({"regions": ["v0"]}), "`regions` is a table"),
        (json!({"n": 70, "regions": many}), "at most 64 regions"),
        (json!({"latencies": "world"}), "there are none"),
        (json!({"regions": "Tokio=v0", "latencies": "World"}), "did you mean \"Tokyo\"?"),
        (json!({"regions": "A=v0", "latencies": "wrld"}), "there is no file wrld"),
        (json!({"regions": "A=v0,B=v1", "latencies": {}}), "no latency from A to B"),
    ] {
        let problem = testnet(keys, None).unwrap_err();
        assert!(problem.contains(message), "{problem}");
    }
}
