//! Changes of the validator set, and block times, on live clusters and in the simulator.

use std::fs;

use amp::{
    crypto::{Hash, SecretKey},
    types::{Change, Member, ValidatorId, ValidatorSet},
};
use amp_nodes::{home, store::BLOCKS};
use serde_json::{Value, json};

use crate::{
    doctoring::{doctor_timed, simulate_bundled},
    stored::fixture,
    support::{Net, property, wait_until},
};

fn powers(set: &Value) -> Value {
    let members = set["validators"].as_array().unwrap().iter();
    members.map(|it| (it["name"].as_str().unwrap().to_owned(), it["power"].clone())).collect()
}

fn offer(net: &Net, change: &Value) -> (u16, Value) {
    Net::answer(net.request("POST", "v0", "/validators").bearer_auth(net.token()).json(change))
}

#[test]
fn a_live_cluster_changes_its_set_and_resumes_with_it() {
    let net = Net::up("--n 4 --proposers 1 --load 50 --set block_time=20ms");
    net.run("fault validators v0=0,v4=3 v5=0 --f 1").exits(0).says("epoch 1 began at height");
    let set = net.get("v4", "/validators");
    let first = set["from_height"].as_u64().unwrap();
    assert_eq!(powers(&set), json!({"v1": 1, "v2": 1, "v3": 1, "v4": 3}));
    assert_eq!((&set["epoch"], &set["f"]), (&json!(1), &json!(1)));
    let old = net.get("v4", &format!("/validators?height={}", first - 1));
    assert_eq!((&old["epoch"], &old["from_height"]), (&json!(0), &json!(1)));
    assert_eq!(powers(&old), json!({"v0": 1, "v1": 1, "v2": 1, "v3": 1}));
    for (query, status) in [
        ("height=0", 400),
        ("height=x", 400),
        ("hieght=1", 400),
        ("height=99999", 404),
        ("epoch=2", 404),
    ] {
        assert_eq!(
            Net::answer(net.request("GET", "v1", &format!("/validators?{query}"))).0,
            status
        );
    }

    // Those without power serve the same blocks, and no certificate has their votes.
    wait_until("the followers have a whole cycle", || {
        net.height("v0").min(net.height("v5")) >= first + 6
    });
    let block = |node: &str, height: u64| net.get(node, &format!("/blocks/{height}"));
    assert_eq!(block("v0", first)["hash"], block("v5", first)["hash"]);
    assert_eq!([first - 1, first].map(|height| block("v5", height)["epoch"].clone()), [0, 1]);
    for height in first + 1..=first + 6 {
        let votes = block("v5", height)["certificate"]["votes"].clone();
        let mut voters = votes.as_array().unwrap().iter().map(|it| &it["validator"]);
        assert!(voters.all(|it| it != "v0" && it != "v5"), "{votes}");
    }
    net.run("status").exits(0).says("following").says("epoch 1");
    assert_eq!((&net.node("v4")["power"], &net.node("v0")["power"]), (&json!(3), &json!(0)));

    net.run("down").exits(0);
    net.run("up --detach").exits(0);
    net.run("fault validators v01=1").exits(2).says("v01").says("name");
    net.run("fault stop v5").exits(0);
    net.run("fault restart v5").exits(0);
    net.run("fault validators v1=0 v5=2")
        .exits(0)
        .says("epoch 2")
        .says("v2=1 v3=1 v4=3 v5=2 (f = 2)");
    net.run("fault crash v0,v1").exits(0);
    net.run("tx transfer alice bob 1 --wait").exits(0);
    let script = net.request("GET", "orchestrator", "/script").send().unwrap().text().unwrap();
    assert_eq!(property(&net.passes(), "handoff")["verdict"], "pass");
    net.write("saved.toml", script);
    net.run("run saved.toml --engine sim").exits(0).says("v2=1 v3=1 v4=3 v5=2 (f = 2)");
    net.run("report").exits(0);
    let report = fs::read_to_string(net.file("report.html")).unwrap();
    assert!(report.contains("Epochs") && report.contains("−v1 +v5"), "{report}");
}

#[test]
fn a_bad_change_is_refused_with_its_reason_and_the_chain_goes_on() {
    let net = Net::up("--n 4 --proposers 1 --set block_time=20ms");
    for (step, cause) in [
        ("v0=0,v1=0,v2=0,v3=0", "leaves no validator with any power"),
        ("v4=1 --f 2", "the most that they tolerate is f = 1"),
        ("p0=1", "names validators from v0 to v127"),
        ("v128=1", "names validators from v0 to v127"),
        ("v4=-1", "a whole number"),
        ("", "give `powers`"),
    ] {
        net.run(&format!("fault validators {step}")).exits(2).says(cause);
    }
    assert!(!net.file("nodes/v4").exists());

    let operator = home::read_key(&net.file("operator.json")).unwrap();
    let chain: Hash = serde_json::from_value(net.cluster()["chain_id"].clone()).unwrap();
    let signed = |by: &SecretKey, epoch: u32, powers: &[u64], faulty_power: u64| {
        let member = |(index, &power)| {
            let key = home::Home(net.file(&format!("nodes/v{index}"))).key().unwrap().public();
            Member { id: ValidatorId(index), key, power }
        };
        let validators =
            ValidatorSet { faulty_power, members: (0..).zip(powers).map(member).collect() };
        json!(by.sign(&chain, Change { epoch, validators, dealing: None }))
    };
    let refuses = |change: Value, status: u16, cause: &str| {
        let (found, answer) = offer(&net, &change);
        assert!(found == status && answer["error"].as_str().unwrap().contains(cause), "{answer}");
    };
    let mut unsigned = signed(&operator, 1, &[1; 3], 0);
    unsigned.as_object_mut().unwrap().remove("signature");
    refuses(unsigned, 400, "not signed by this chain's operator");
    refuses(signed(&SecretKey::from_seed([1; 32]), 1, &[1; 3], 0), 400, "not signed");
    refuses(signed(&operator, 1, &[], 0), 400, "no validator with any power");
    refuses(signed(&operator, 1, &[1; 3], 1), 400, "tolerate is f = 0");
    refuses(signed(&operator, 2, &[1; 3], 0), 409, "the next epoch is 1");

    // The handoff cannot end while the new set lacks a quorum.
    net.run("fault pause v3").exits(0);
    net.run("fault validators v3=9 --until adopted").exits(0).says("epoch 1 will begin");
    wait_until("v0 has adopted it", || net.get("v0", "/status")["latest_epoch"] == 1);
    refuses(signed(&operator, 2, &[1; 3], 0), 409, "epoch 1 is still open");
    net.run("fault validators v3=1").exits(2).says("epoch 1 is still open");
    net.run("fault expect-handoff --within 300ms").exits(1).says("stays open");
    net.run("fault resume v3").exits(0);
    net.run("fault expect-handoff").exits(0);
    refuses(net.get("v0", "/validators?epoch=1"), 409, "a replay");
    net.passes();
}

#[test]
fn a_change_that_no_decision_has_adopted_goes_on_when_the_testnet_is_resumed() {
    let net = Net::new();
    let mut up = net.spawn("up", "up --n 4 --proposers 1 --set block_time=20ms");
    wait_until("the table is shown", || net.output("up.err").contains("NODE"));
    net.run("fault crash v2,v3").exits(0);
    net.run("fault validators v0=2 --until sent").exits(0);
    up.0.kill().unwrap();
    up.0.wait().unwrap();
    wait_until("no node is left", || ["v0", "v1", "p0"].iter().all(|node| !net.is_running(node)));
    net.run("up --detach").exits(0);
    net.run("fault expect-handoff").exits(0).says("epoch 1 began").says("v0=2 v1=1");
    net.passes();
}

#[test]
fn block_times_stay_with_the_correct_clocks() {
    let net = Net::up("--n 4 --proposers 1 --set block_time=20ms");
    for skew in ["1h", "-1h"] {
        net.run(&format!("fault clock v3 {skew} --id wrong")).exits(0);
        net.run("fault wait --heights 10").exits(0);
    }
    let (mut last, mut errors) = (0, Vec::new());
    for height in 2..=net.height("v0") {
        let block = net.get("v0", &format!("/blocks/{height}"));
        let [time, finalized] = ["time_ms", "finalized_ms"].map(|key| block[key].as_i64().unwrap());
        assert!((last..=finalized).contains(&time) && finalized - time < 600_000, "{block}");
        last = time;
        let clocks = block["certificate"]["votes"].as_array().unwrap().iter();
        errors.extend(clocks.map(|it| (it["clock_ms"].as_i64().unwrap() - time) / 3_000_000));
    }
    assert!(errors.contains(&1) && errors.contains(&-1), "{errors:?}");
    net.run("fault clock p0 1h").exits(2).says("only validators' clocks");
    net.run("fault heal wrong").exits(0);
    assert_eq!(net.get("v3", "/status")["faults"], json!([]));
    // Two clocks have now been wrong, but never together, so every block can still be judged.
    net.run("fault wait --heights 3").exits(0);
    net.run("fault clock v1 1h").exits(0);
    net.run("fault wait --heights 10").exits(0);
    let audit = net.passes();
    let block_time = property(&audit, "block-time");
    assert_eq!((&block_time["verdict"], &block_time["note"]), (&json!("pass"), &Value::Null));
}

#[test]
fn no_simulated_height_at_a_boundary_takes_twice_the_usual_time() {
    let net = simulate_bundled("replace-validators");
    for node in ["v4", "v8"] {
        let blocks = doctor_timed(&net, node, &BLOCKS, |blocks| blocks.clone());
        let first = blocks.iter().position(|(it, _)| it.stamp.unwrap().epoch == 1).unwrap();
        let mut gaps: Vec<_> =
            blocks[first - 16..].windows(2).map(|it| it[1].1 - it[0].1).collect();
        let longest = *gaps.iter().max().unwrap();
        gaps.sort();
        assert!(gaps.len() > 25 && longest <= 2 * gaps[gaps.len() / 2], "{gaps:?}");
    }
}

#[test]
fn a_chain_of_format_1_refuses_what_it_lacks_and_stays_in_its_format() {
    let (resumed, new) = (fixture(), Net::new());
    let genesis = fs::read(resumed.file("genesis.json")).unwrap();
    resumed.run("up --port 0 --set format=2").exits(2).says("has format = 1, not 2");
    for (net, flags) in [(&resumed, "--port 0"), (&new, "--set format=1")] {
        net.run(&format!("up --detach {flags}")).exits(0);
        for step in ["validators v4=1", "clock v0 1h", "byzantine v0 overstay"] {
            net.run(&format!("fault {step}")).exits(2).says("format 1");
        }
        let (status, answer) = offer(net, &net.get("v0", "/validators?height=99999"));
        assert!(
            status == 409 && answer["error"].as_str().unwrap().contains("format 1"),
            "{answer}"
        );
        let block = net.get("v0", "/blocks/1");
        assert_eq!((&block["epoch"], &block["time_ms"]), (&json!(0), &Value::Null));
        net.passes();
        for log in ["v0/blocks.log", "v0/starts.log", "p0/proposer.log"] {
            assert_eq!(fs::read(net.file("nodes").join(log)).unwrap()[8], 1);
        }
        for file in ["genesis.json", "testnet.json", "journal.jsonl", "nodes/v0/node.json"] {
            let text = fs::read_to_string(net.file(file)).unwrap().replace(' ', "");
            assert!(text.contains("\"format\":1") && !text.contains("\"format\":2"), "{text}");
        }
        assert!(!net.file("operator.json").exists());
    }
    assert_eq!(fs::read(resumed.file("nodes/v0/genesis.json")).unwrap(), genesis);
}
