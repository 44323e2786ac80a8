use amp::app::Application;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::{
    contracts::{self, TOKEN},
    fixtures::{Chain, developer, pay, seeded},
};

/// Jumps back to its start for ever.
const LOOP: &str = "0x00000000000000000000000000000000000000aa";
/// Logs once for each unit of the value that it is sent.
const LOGGER: &str = "0x00000000000000000000000000000000000000bb";

/// A validator's service on a chain, in which all that it posts runs at the next height.
struct Node {
    chain: Chain,
    service: Arc<dyn Service>,
    home: TempDir,
}

impl Node {
    fn new() -> Self {
        let logger = "0x345b5f5fa0600190038060015700";
        let accounts = json!({LOOP: {"code": "0x5b5f56"}, LOGGER: {"code": logger}});
        Self::open(Chain::new(json!({"accounts": accounts})), TempDir::new().unwrap())
    }

    fn open(chain: Chain, home: TempDir) -> Self {
        let service =
            chain.app.service(&ServiceSetup::new(home.path().join("db"), 1)).unwrap().unwrap();
        service.follow(&*chain.state).unwrap();
        Self { chain, service, home }
    }

    fn snapshot(&self) -> Vec<u8> {
        self.chain.state.snapshot().unwrap().into_bytes()
    }

    fn restart(self, snapshot: &[u8]) -> Self {
        let Self { mut chain, service, home } = self;
        drop(service);
        chain.state = chain.app.restore(snapshot).unwrap();
        Self::open(chain, home)
    }

    fn mine(&mut self) {
        let lists = self.service.outgoing();
        lists.iter().for_each(|(proposer, _)| self.service.delivered(*proposer, true));
        self.chain.run(lists.into_iter().flat_map(|it| it.1).collect());
        self.service.follow(&*self.chain.state).unwrap();
    }

    fn post(&self, body: impl ToString) -> Json {
        serde_json::from_slice(&self.service.answer(body.to_string().as_bytes())).unwrap()
    }

    fn call(&self, method: &str, params: Json) -> Json {
        let mut answer = self.post(call(method, params));
        assert!(answer.get("error").is_none(), "{answer}");
        answer["result"].take()
    }

    fn fails(&self, method: &str, params: Json, code: Code, words: &str) -> Json {
        let error = self.post(call(method, params))["error"].take();
        assert!(
            error["code"] == code as i32 && error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
        error
    }

    fn send_tokens(&self, to: usize) -> Json {
        let data = token_transfer(to, 5);
        self.call("eth_sendTransaction", json!([{"from": developer(0), "to": TOKEN, "data": data}]))
    }
}

fn call(method: &str, params: Json) -> Json {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
}

fn token_transfer(to: usize, amount: u128) -> Bytes {
    let arguments = [contracts::word(developer(to)), alloy_primitives::U256::from(amount)];
    contracts::call("transfer(address,uint256)", &arguments)
}

#[test]
fn a_transaction_is_pending_and_then_in_a_block_that_can_be_found_in_every_way() {
    let mut node = Node::new();
    let (first, second) = (node.send_tokens(1), node.send_tokens(2));
    assert_eq!(node.call("eth_getTransactionByHash", json!([second]))["blockHash"], Json::Null);
    assert_eq!(node.call("eth_getTransactionReceipt", json!([second])), Json::Null);
    let nonce =
        |node: &Node, block| node.call("eth_getTransactionCount", json!([developer(0), block]));
    assert_eq!([nonce(&node, "latest"), nonce(&node, "pending")], ["0x0", "0x2"]);
    node.mine();
    node.mine();
    let receipt = node.call("eth_getTransactionReceipt", json!([second]));
    assert!(receipt["status"] == "0x1" && receipt["logs"][0]["logIndex"] == "0x1", "{receipt}");
    let block = node.call("eth_getBlockByHash", json!([receipt["blockHash"], false]));
    assert_eq!(
        (&block["transactions"], &block["gasUsed"]),
        (&json!([first, second]), &receipt["cumulativeGasUsed"])
    );
    assert_eq!(
        node.call("eth_getBlockByNumber", json!(["finalized"]))["parentHash"],
        block["hash"]
    );
    assert_eq!(node.call("eth_getBlockReceipts", json!(["0x1"]))[1], receipt);
    assert_eq!(
        node.call("eth_getTransactionByBlockNumberAndIndex", json!(["0x1", "0x1"]))["hash"],
        second
    );
    assert_eq!(
        [nonce(&node, "earliest"), nonce(&node, block["hash"].as_str().unwrap())],
        ["0x0", "0x2"]
    );
    assert_eq!(node.call("eth_getBlockByHash", json!([first])), Json::Null);
    assert_eq!(node.call("eth_getBlockByNumber", json!(["0x3"])), Json::Null);
    node.fails("eth_getBalance", json!([TOKEN, "0x3"]), Code::Refused, "header not found");
    let fees = node.call("eth_feeHistory", json!([9, "latest", [50]]));
    assert_eq!(fees["reward"], json!([["0x0"], ["0x3b9aca00"], ["0x0"]]));
}

#[test]
fn a_revert_comes_with_its_reason_and_its_data() {
    let node = Node::new();
    let greedy = json!([{"from": developer(0), "to": TOKEN, "data": token_transfer(1, u128::MAX)}]);
    for method in ["eth_call", "eth_estimateGas", "eth_sendTransaction"] {
        let words = "execution reverted: the balance is too small";
        let error = node.fails(method, greedy.clone(), Code::Reverted, words);
        assert!(error["data"].as_str().unwrap().starts_with("0x08c379a0"));
    }
    let payment = json!([{"from": developer(0), "to": developer(1), "value": "0x1", "gas": "0x0"}]);
    assert_eq!(node.call("eth_estimateGas", payment), "0x5208");
    node.fails(
        "eth_estimateGas",
        json!([{"to": TOKEN, "from": LOOP, "value": "0x1"}]),
        Code::Refused,
        "insufficient funds",
    );
    // Returns BASEFEE.
    let base_fee = |price| {
        node.call(
            "eth_call",
            json!([{"from": developer(0), "data": "0x485f5260205ff3", "gasPrice": price}]),
        )
    };
    assert_eq!(
        ["0x0", "0xffffffff"].map(base_fee),
        [0, 1_000_000_000].map(|it| format!("0x{it:064x}"))
    );
    // Returns the first word of its storage.
    let overrides = json!({LOOP: {"code": "0x5f545f5260205ff3", "stateDiff": {"0x0": "0x7"}}});
    assert_eq!(
        node.call("eth_call", json!([{"to": LOOP}, "latest", overrides])),
        format!("0x{:064x}", 7)
    );
}

#[test]
fn blocks_outlive_a_restart_until_they_are_pruned() {
    let mut node = Node::new();
    let early = node.send_tokens(1);
    (0..3).for_each(|_| node.mine());
    let (snapshot, late) = (node.snapshot(), node.send_tokens(2));
    node.mine();
    node.service.save(1).unwrap();
    let mut node = node.restart(&snapshot);
    let receipt = |node: &Node, hash| node.call("eth_getTransactionReceipt", json!([hash]));
    assert!(receipt(&node, &early).is_object() && receipt(&node, &late).is_null());
    assert_eq!(
        node.call("eth_getLogs", json!([{"fromBlock": "0x0"}])).as_array().unwrap().len(),
        1
    );
    node.fails("eth_getBalance", json!([TOKEN, "0x2"]), Code::Refused, "the oldest here is 3");
    node.mine();
    node.service.save(2).unwrap();
    assert!(receipt(&node, &early).is_null());
    node.fails(
        "eth_getLogs",
        json!([{"fromBlock": "0x1"}]),
        Code::Pruned,
        "the oldest block here is 2",
    );
    node.fails("eth_getBlockByNumber", json!(["0x1"]), Code::Pruned, "pruned history");
    // A snapshot from peers leaves a gap, which no search may pass over in silence.
    (0..3).for_each(|_| drop(node.chain.run(Vec::new())));
    node.chain.state = node.chain.app.restore(&node.snapshot()).unwrap();
    node.service.follow(&*node.chain.state).unwrap();
    assert_eq!(node.call("eth_getBlockByNumber", json!(["earliest"]))["number"], "0x7");
}

#[test]
fn a_filter_gives_each_change_once() {
    let mut node = Node::new();
    let to_two = json!({"address": [TOKEN], "topics": [null, [], [developer(2).into_word()]]});
    let methods = ["eth_newFilter", "eth_newBlockFilter", "eth_newPendingTransactionFilter"];
    let ids = methods.map(|method| json!([node.call(method, json!([to_two]))]));
    let poll = |node: &Node| {
        ids.clone().map(|id| node.call("eth_getFilterChanges", id).as_array().unwrap().len())
    };
    for to in [2, 1, 2] {
        node.send_tokens(to);
        node.service.save(1).unwrap();
        node.mine();
    }
    assert_eq!([poll(&node), poll(&node)], [[2, 3, 3], [0, 0, 0]]);
    assert_eq!(node.call("eth_uninstallFilter", ids[0].clone()), true);
    node.fails("eth_getFilterChanges", ids[0].clone(), Code::Refused, "filter not found");
    (2..limits::FILTERS).for_each(|_| drop(node.call("eth_newBlockFilter", json!([]))));
    node.fails("eth_newBlockFilter", json!([]), Code::LimitExceeded, "1024 filters");
}

#[test]
fn too_many_logs_are_refused_by_a_search_and_spread_over_the_polls_of_a_filter() {
    let mut node = Node::new();
    let filter = json!([node.call("eth_newFilter", json!([{}]))]);
    for _ in 0..2 {
        node.call(
            "eth_sendTransaction",
            json!([{"from": developer(0), "to": LOGGER, "value": "0x1770"}]),
        );
        node.mine();
    }
    node.fails(
        "eth_getLogs",
        json!([{"fromBlock": "0x0"}]),
        Code::LimitExceeded,
        "more than 10000 results",
    );
    let wide = json!([{"fromBlock": "0x0", "toBlock": "0xffffffffffffffff"}]);
    node.fails("eth_getLogs", wide, Code::LimitExceeded, "max block range 100000");
    let ahead = json!([{"fromBlock": "0x2", "toBlock": "0x3"}]);
    node.fails("eth_getLogs", ahead, Code::InvalidParams, "beyond current head block");
    let poll = |_| node.call("eth_getFilterChanges", filter.clone()).as_array().unwrap().len();
    assert_eq!([(); 3].map(poll), [6000, 6000, 0]);
}

#[test]
fn a_block_with_too_many_logs_gives_its_receipts_only_one_at_a_time() {
    let mut node = Node::new();
    let noisy = |count: &str| json!([{"from": developer(0), "to": LOGGER, "value": count, "gas": "0x1000000"}]);
    let hashes = ["0x1", "0x6000", "0x6000"].map(|it| node.call("eth_sendTransaction", noisy(it)));
    node.mine();
    node.fails(
        "eth_getBlockReceipts",
        json!(["0x1"]),
        Code::LimitExceeded,
        "one transaction at a time",
    );
    assert_eq!(node.call("eth_getTransactionReceipt", json!([hashes[0]]))["status"], "0x1");
}

#[test]
fn a_batch_shares_one_budget() {
    let node = Node::new();
    node.fails(
        "eth_estimateGas",
        json!([{"to": LOOP}]),
        Code::Refused,
        "exceeds allowance (16777216)",
    );
    // An invalid instruction uses up its gas as a loop does, and takes no time.
    let burner = json!([{"to": LOOP}, "latest", {LOOP: {"code": "0xfe"}}]);
    let batch = [vec![call("eth_call", json!([{"to": LOOP}]))], vec![call("eth_call", burner); 7]];
    let answers = node.post(json!(batch.concat()));
    let codes: Vec<&Json> =
        answers.as_array().unwrap().iter().map(|it| &it["error"]["code"]).collect();
    assert_eq!(json!(codes), json!([[-32000; 6].as_slice(), &[-32005; 2]].concat()));
    assert!(answers[0]["error"]["message"].as_str().unwrap().contains("out of gas"), "{answers}");
    // Returns a megabyte.
    let large =
        call("eth_call", json!([{"to": LOOP}, "latest", {LOOP: {"code": "0x621000005ff3"}}]));
    let answers = node.post(json!(vec![large; 5]));
    assert!(answers[3]["result"].is_string() && answers[4]["error"]["code"] == -32005);
}

#[test]
fn the_frame_follows_json_rpc() {
    let node = Node::new();
    let (number, notification) =
        (call("eth_blockNumber", json!([])), json!({"method": "eth_chainId"}));
    for (body, code) in [
        ("{".into(), Code::Parse),
        ("[".repeat(10_000), Code::Parse),
        ("[]".into(), Code::InvalidRequest),
        ("7".into(), Code::InvalidRequest),
        (json!(vec![&number; limits::BATCH_CALLS + 1]).to_string(), Code::InvalidRequest),
        (call("eth_mine", json!([])).to_string(), Code::NoSuchMethod),
        (call("eth_getBalance", json!(["0x12"])).to_string(), Code::InvalidParams),
        (call("eth_getBalance", json!({})).to_string(), Code::InvalidParams),
    ] {
        assert_eq!(node.post(&body)["error"]["code"], code as i32, "{body:.99}");
    }
    assert_eq!(
        node.post(json!([notification, number])),
        json!([{"jsonrpc": "2.0", "id": 1, "result": "0x0"}])
    );
}

#[test]
fn a_chain_that_requires_sealing_says_how_to_send() {
    let (node, home) = (Node::new(), TempDir::new().unwrap());
    let mut setup = ServiceSetup::new(home.path().join("db"), 1);
    setup.requires_sealing = true;
    let node = Node { service: node.chain.app.service(&setup).unwrap().unwrap(), ..node };
    node.fails(
        "eth_sendRawTransaction",
        json!([pay(0, 0, 1).bytes]),
        Code::Refused,
        "tx send --seal",
    );
}

#[test]
fn no_parameters_make_a_method_panic() {
    let mut node = Node::new();
    let hash = node.send_tokens(1);
    node.mine();
    let filter = node.call("eth_newFilter", json!([{"fromBlock": "0xffffffffffffffff"}]));
    let numbers = || {
        let edges =
            ["0x0", "0x1", "0x5208", "0xffffffffffffffff", "latest", "pending"].map(String::from);
        let widest = [32, 64].map(|digits| format!("0x{}", "f".repeat(digits)));
        prop::sample::select([&edges[..], &widest].concat()).prop_map(Json::from)
    };
    let keys = vec![
        "gas",
        "gasPrice",
        "maxFeePerGas",
        "maxPriorityFeePerGas",
        "value",
        "nonce",
        "fromBlock",
        "toBlock",
    ];
    let object =
        prop::collection::btree_map(prop::sample::select(keys), numbers(), 0..4).prop_map(|keys| {
            keys.into_iter()
                .chain([("from", json!(developer(0))), ("to", json!(developer(1)))])
                .collect()
        });
    let rich = json!({developer(1).to_string(): {"balance": format!("0x{}", "f".repeat(64))}});
    let others = vec![hash, filter, json!(TOKEN), json!(true), json!([0, 100]), Json::Null, rich];
    let params =
        prop::collection::vec(prop_oneof![numbers(), object, prop::sample::select(others)], 1..4);
    let source = include_str!("mod.rs").split('"');
    let methods: Vec<&str> = source.filter(|it| it.starts_with("eth_")).collect();
    proptest!(seeded(200), |(params in params)| {
        for method in &methods {
            let answer = node.post(call(method, json!(params)));
            prop_assert!(answer.get("result").is_some() != answer["error"]["message"].is_string());
            prop_assert_ne!(&answer["error"]["code"], Code::Internal as i32);
        }
    });
}
