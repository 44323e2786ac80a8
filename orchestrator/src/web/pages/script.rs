//! What has been done to a running testnet, written out as a fault script.

use actix_web::{HttpResponse, web};
use amp::types::NodeName;
use amp_nodes::http::ApiError;
use serde_json::{Map, Value, json};

use super::response::respond;
use crate::{
    failure::{Failure, Verdict},
    scripts::{model::ClusterModel, writer},
    spec::{
        Apps,
        input::Document,
        load::Load,
        retention::default_snapshot_interval,
        testnet::{self, Testnet},
    },
    web::{
        history::StepHistory,
        state::{ServerState, now_ms, read_disk},
    },
};

/// A person's pause between two clicks is replayed for at most this long.
const LONGEST_WAIT_MS: u64 = 10_000;

pub fn routes(config: &mut web::ServiceConfig) {
    config.service(web::resource("/script").get(script));
}

/// The steps taken since `up`, as a fault script.
#[utoipa::path(get, path = "/script", tag = "dashboard", responses((status = 200, content_type = "application/toml")))]
pub async fn script(state: web::Data<ServerState>) -> Result<HttpResponse, ApiError> {
    let text = read_disk(&state, |state| {
        let testnet = state.dir.testnet()?;
        let step_history = StepHistory::new(&testnet, &state.dir.journal()?);
        to_toml(&testnet, &step_history, state.load.clone(), now_ms(), &state.apps)
    });
    Ok(respond("application/toml", text.await?))
}

/// The keys of a `[testnet]` table that would give this testnet, on any ports.
fn settings(testnet: &Testnet) -> Map<String, Value> {
    let all = json!(testnet);
    let tables = [&all, &all["tuning"], &all["topology"]].into_iter().filter_map(Value::as_object);
    let mut keys: Map<String, Value> =
        tables.flatten().map(|(key, it)| (key.clone(), it.clone())).collect();
    keys.insert("topology".into(), all["topology"]["kind"].clone());
    keys.retain(|key, it| testnet::KEYS.contains(&key.as_str()) && key != "port" && !it.is_null());
    keys
}

/// The size, and the settings that are not the defaults for that size.
fn testnet_table(testnet: &Testnet, apps: &Apps) -> Result<Value, Failure> {
    let mut table = json!({"n": testnet.n(), "f": testnet.f, "proposers": testnet.proposers});
    let plain = Document::from_json(json!({"n": testnet.n()}));
    let tuning = testnet.default_tuning();
    let defaults = settings(&Testnet { tuning, ..Testnet::read(&plain.root(), None, apps)? });
    for (key, value) in settings(testnet) {
        if defaults.get(&key) != Some(&value) {
            table[key] = value;
        }
    }
    let interval: u64 = testnet.retention.snapshot_interval.map_or(0, u64::from);
    table["snapshot_interval"] = interval.into();
    if !testnet.format.has_epochs() || interval == default_snapshot_interval(&testnet.tuning) {
        table.as_object_mut().and_then(|it| it.shift_remove("snapshot_interval"));
    }
    Ok(table)
}

/// The step that leads from the genesis set to the one that a resumed chain had, or was changing to.
fn earlier_changes(first: &ClusterModel) -> Option<Value> {
    let set = first.sets.goal.as_ref().unwrap_or(first.sets.latest());
    let power = |name: NodeName| (name.to_string(), set.power(name).into());
    let powers: Map<String, Value> = first.validators().into_iter().map(power).collect();
    (first.sets.due_epoch() > 0).then(|| json!({"do": "validators", "powers": powers, "f": set.f}))
}

/// `testnet` has the settings of the start, since a step that changed them will do so again.
fn to_toml(
    testnet: &Testnet,
    step_history: &StepHistory,
    load: Load,
    now_ms: u64,
    apps: &Apps,
) -> Result<String, Failure> {
    let wait =
        |ms: u64| json!({"do": "wait", "for": format!("{}ms", ms.clamp(1, LONGEST_WAIT_MS))});
    let mut steps: Vec<Value> = vec![json!({"do": "wait", "heights": 3})];
    steps.extend(earlier_changes(&step_history.first));
    let mut is_change_open = false;
    for (place, taken) in step_history.steps.iter().enumerate() {
        let mut step = taken.step.json.clone();
        // An id that was made from the step's number would not be the same among these waits.
        if taken.claims_id {
            step["id"] = taken.id.as_str().into();
        }
        // A wait or an expectation that ran out changed nothing, and would end the replay. So
        // would a transaction that was turned away.
        let is_passive = taken.step.kind == "wait" || taken.step.kind.starts_with("expect-");
        let has_failed = taken.result.as_ref().is_some_and(|it| it.0 != Verdict::Pass);
        if has_failed && (is_passive || taken.step.kind == "tx") {
            continue;
        }
        // A live cluster ends a change by itself, and a script must wait for that.
        if taken.step.kind == "validators" && is_change_open {
            steps.push(json!({"do": "expect-handoff"}));
        }
        match taken.step.kind {
            "validators" => is_change_open = step.get("until").is_some_and(|it| it != "handoff"),
            "expect-handoff" => is_change_open = false,
            _ => {}
        }
        steps.push(step);
        // These take their own time again.
        if !is_passive {
            let next_ms = step_history.steps.get(place + 1).map_or(now_ms, |next| next.ms);
            steps.push(wait(next_ms.saturating_sub(taken.ms)));
        }
    }
    let script = json!({
        "description": "Recorded from a running testnet.",
        "testnet": testnet_table(testnet, apps)?,
        "load": {"rate": load.rate, "size": load.size},
        "step": steps,
    });
    Ok(writer::to_toml(&script))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::{
        rundir::journal::{Entry, Event},
        scripts::script::Script,
    };

    fn replay(table: Value, steps: &[(u64, &str, Value)]) -> (Testnet, Script) {
        let apps = amp::app::bundled();
        let testnet = Testnet::read(&Document::from_json(table).root(), None, &apps).unwrap();
        let entry = |(ms, id, step): &(u64, &str, Value)| {
            Entry::new(*ms, 0, Event::Step { id: (*id).into(), step: step.clone() })
        };
        let step_history =
            StepHistory::new(&testnet, &steps.iter().map(entry).collect::<Vec<Entry>>());
        let text = to_toml(&testnet, &step_history, Load::LIGHT, 60_000, &apps).unwrap();
        let document = Document::parse(&text, "saved").unwrap();
        (testnet, Script::read(&document, Path::new("saved"), None, &apps).unwrap())
    }

    #[test]
    fn a_saved_script_describes_the_same_testnet() {
        for table in [
            json!({"n": 7, "f": 1, "block_time": "0ms", "app": "bytes", "fifo": true}),
            json!({"powers": [9, 9, 9, 2], "broadcast": "reliable", "proposers": 0}),
            json!({"regions": "A=v0,B=v1", "latencies": {"A": {"B": 0.5}}, "vote_timeout": "104ms"}),
            json!({"n": 9, "degree": 3, "seed": 5}),
            json!({"protocol": "tendermint", "block_parts": 7, "relay_parts": false}),
            json!({"n": 3, "links": [["v0", "v1"], ["v1", "v2"]]}),
        ] {
            let (testnet, script) = replay(table, &[]);
            assert_eq!(script.testnet, testnet);
        }
    }

    #[test]
    fn a_saved_script_starts_with_the_settings_that_a_restart_later_changed() {
        let restart = json!({"do": "restart", "node": "v0", "set": {"quota": 2}});
        let (testnet, script) = replay(json!({"quota": 7}), &[(1000, "restart-1", restart)]);
        assert_eq!(script.testnet, testnet);
        assert_eq!(script.steps[1].json["set"]["quota"], 2);
    }

    #[test]
    fn a_saved_script_waits_for_one_change_before_the_next() {
        let first = json!({"do": "validators", "powers": {"v4": 1}, "until": "sent"});
        let second = json!({"do": "validators", "powers": {"v4": 2}});
        let (_, script) = replay(json!({}), &[(0, "a", first), (9000, "b", second)]);
        let kinds: Vec<&str> = script.steps[1..].iter().map(|it| it.kind).collect();
        assert_eq!(kinds, ["validators", "wait", "expect-handoff", "validators", "wait"]);
    }

    #[test]
    fn a_saved_script_leaves_out_a_wait_that_ran_out() {
        let apps = amp::app::bundled();
        let testnet = Testnet::read(&Document::from_json(json!({})).root(), None, &apps).unwrap();
        let saved = |verdict| {
            let step = json!({"do": "wait", "heights": 300});
            let events = [
                Event::Step { id: "wait-1".into(), step },
                Event::Performed { verdict, result: String::new() },
            ];
            let step_history =
                StepHistory::new(&testnet, &events.map(|event| Entry::new(0, 0, event)));
            to_toml(&testnet, &step_history, Load::LIGHT, 0, &apps).unwrap()
        };
        assert!(saved(Verdict::Pass).contains("heights = 300"));
        assert!(!saved(Verdict::Inconclusive).contains("heights = 300"));
    }

    #[test]
    fn a_saved_script_keeps_the_pauses_and_heals_the_same_fault() {
        let cut = (1000, "cut-1", json!({"do": "cut", "from": ["v0"]}));
        let heal = (2500, "cut-1", json!({"do": "heal", "id": "cut-1"}));
        let (_, script) = replay(json!({}), &[cut, heal]);
        let steps: Vec<String> = script.steps[1..].iter().map(ToString::to_string).collect();
        assert_eq!(
            steps,
            ["cut from=[v0] id=cut-1", "wait for=1500ms", "heal id=cut-1", "wait for=10000ms"]
        );
    }
}
