//! Files as people save them.

use serde_json::Value;

use crate::support::Net;

const SCRIPT: &str = r#"# Café, déjà vu
[testnet]
n = 5
block_time = "500ms"
propose_timeout = "1500ms"

[[step]]
do = "crash"
node = "v3"
"#;

fn read(net: &Net, bytes: impl AsRef<[u8]>) -> Value {
    net.write("s.toml", bytes);
    net.run("check s.toml --json").exits(0).json()
}

#[test]
fn encodings_and_line_endings_make_no_difference() {
    let net = Net::new();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let windows = format!("\u{feff}{}", SCRIPT.replace('\n', "\r\n"));
    let latin1: Vec<u8> = SCRIPT.chars().map(|it| it as u8).collect();
    let clean = read(&net, SCRIPT);
    for bytes in [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(SCRIPT, u16::to_le_bytes),
        latin1,
        windows.clone().into(),
    ] {
        assert_eq!(read(&net, bytes), clean);
    }
    net.write("s.toml", utf16(&windows.replace("v3", "v9"), u16::to_le_bytes));
    net.run("check s.toml").exits(2).says("s.toml:9:");
}

#[test]
fn case_and_spacing_make_no_difference() {
    let net = Net::new();
    let loose = SCRIPT
        .replace("\"500ms", "\"500 ms")
        .replace("1500ms", "1.5s")
        .replace("block_time", "Block-Time");
    assert_eq!(read(&net, loose), read(&net, SCRIPT));
    net.write("s.toml", r#"step = [{do = "Partition", groups = [[], ["V3"]]}, {do = "Expect-Stall", node = "V3", for = "300 MS"}, {do = "expect-effect"}]"#);
    net.run("run s.toml").exits(0);
}

#[test]
fn a_scripts_name_cannot_lead_out_of_the_run_directory() {
    let net = Net::new();
    net.write("...toml", "[[step]]\ndo = \"heal\"\n");
    assert_eq!(
        net.run("run ...toml --dir runs --json").exits(0).json()["scripts"][0]["dir"],
        "runs/__"
    );
}

#[test]
fn a_home_in_cluster_json_cannot_lead_out_of_the_run_directory() {
    let net = Net::new();
    net.run("init --n 1 --proposers 1").exits(0);
    let cluster = net.output(".amp-testnet/cluster.json");
    net.write(".amp-testnet/cluster.json", cluster.replace("nodes/v0", "../outside"));
    net.run("up --duration 0s").exits(0);
    assert!(!net.path("outside").exists());
    net.write(".amp-testnet/cluster.json", cluster.replace("\"v0\"", "\"../outside\""));
    net.run("up").exits(3).says("no node is named");
}

#[test]
fn files_past_a_limit_are_refused() {
    let net = Net::new();
    let nested = |depth: usize| format!("links = {}{}", "[".repeat(depth), "]".repeat(depth));
    for (text, cause) in [
        ("#".repeat(1024 * 1024 + 1), "over the limit of 1024 KiB"),
        (nested(20), "nest at most 8 deep"),
        (nested(100_000), "s.toml:1:"),
        (
            "[[step]]\ndo=\"heal\"\n".repeat(10_001),
            "s.toml:20001: a script has at most 10000 steps",
        ),
        ("n = 4\nN = 5".into(), "s.toml:2: this key is given twice"),
        ("n = 99999999999999999999999999".into(), "s.toml:1:"),
        ("\n".into(), "s.toml:1: the file is empty"),
        ("\0\0\0\0".into(), "not text"),
    ] {
        net.write("s.toml", text);
        net.run("check s.toml").exits(2).says(cause);
    }
}
