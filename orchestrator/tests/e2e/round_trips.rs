//! Round trips between regions, as real nodes time them.
//!
//! Each proposer is linked to one validator, and the others are kept from its payloads until they
//! are offered them. They then ask for each, and log how long the answer took.

use std::{collections::BTreeMap, fs};

use serde_json::Value;

use crate::support::{Net, wait_until};

const REGIONS: [&str; 4] = ["London", "Frankfurt", "Virginia", "Tokyo"];

/// The round trips between two regions, in milliseconds.
struct Pair {
    name: String,
    table: f64,
    /// In ascending order.
    measured: Vec<f64>,
}

fn samples(net: &Net) -> BTreeMap<[usize; 2], Vec<f64>> {
    let mut samples: BTreeMap<[usize; 2], Vec<f64>> = BTreeMap::new();
    for node in 0..REGIONS.len() {
        let log = fs::read_to_string(net.file(&format!("nodes/v{node}/node.log"))).unwrap();
        for line in log.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
            let Some((_, rest)) = line.split_once("round trip peer=v") else { continue };
            let (peer, micros) = rest.trim().split_once(" micros=").unwrap();
            let peer: usize = peer.parse().unwrap();
            let millis = micros.parse::<f64>().unwrap() / 1000.0;
            samples.entry([node.min(peer), node.max(peer)]).or_default().push(millis);
        }
    }
    samples
}

/// Runs until each pair of regions has `count` round trips.
fn measure(count: usize) -> Vec<Pair> {
    let net = Net::new();
    let mut testnet = String::from("proposers = 4\nblock_time = \"500ms\"\napp = \"bytes\"\n");
    testnet += "latencies = \"world\"\nlinks = [\n";
    for (place, region) in REGIONS.iter().enumerate() {
        testnet += &format!("[\"{region}\", \"{region}\"],\n");
        testnet.extend((0..place).map(|other| format!("[\"v{place}\", \"v{other}\"],\n")));
    }
    testnet += "]\n[regions]\n";
    for (place, region) in REGIONS.iter().enumerate() {
        testnet += &format!("{region} = [\"v{place}\", \"p{place}\"]\n");
    }
    net.write("testnet.toml", testnet);
    let mut up = net.command("up --detach --load 8 --config testnet.toml");
    assert!(up.env("AMP_LOG", "amp_nodes=debug").output().unwrap().status.success());
    let pairs = REGIONS.len() * (REGIONS.len() - 1) / 2;
    wait_until("each pair has its round trips", || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        samples(&net).values().filter(|it| it.len() >= count).count() == pairs
    });
    let stored: Value =
        serde_json::from_slice(&fs::read(net.file("testnet.json")).unwrap()).unwrap();
    let one_way = |from: &str, to: &str| stored["latencies"][from][to].as_f64().unwrap();
    let pair = |(places, mut measured): ([usize; 2], Vec<f64>)| {
        let [a, b] = places.map(|place| REGIONS[place]);
        measured.sort_by(f64::total_cmp);
        Pair { name: format!("{a}, {b}"), table: one_way(a, b) + one_way(b, a), measured }
    };
    samples(&net).into_iter().map(pair).collect()
}

impl Pair {
    fn percentile(&self, percent: usize) -> f64 {
        self.measured[self.measured.len() * percent / 100]
    }
}

#[test]
fn round_trips_take_at_least_what_the_table_says() {
    for pair in measure(9) {
        // A payload that is passed on unasked may cross a request for it, so some seem short.
        assert!(pair.percentile(80) >= pair.table, "{}: {:?}", pair.name, pair.measured);
    }
}

#[test]
#[ignore = "a measurement, which needs an idle machine"]
fn round_trips_are_within_a_tenth_or_two_milliseconds_of_the_table() {
    let pairs = measure(60);
    println!("{:20} {:>7} {:>7} {:>7} {:>7} samples", "ms", "table", "p10", "median", "p90");
    for pair @ Pair { name, table, measured } in &pairs {
        let [low, median, high] = [10, 50, 90].map(|percent| pair.percentile(percent));
        println!("{name:20} {table:7.1} {low:7.1} {median:7.1} {high:7.1} {:7}", measured.len());
    }
    for pair in pairs {
        let error = (pair.percentile(50) - pair.table).abs();
        assert!(error <= (pair.table / 10.0).max(2.0), "{} is {error:.1} ms off", pair.name);
    }
}
