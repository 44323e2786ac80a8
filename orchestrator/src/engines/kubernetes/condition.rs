//! What Kubernetes says of a pod, reduced to what the engine does about it.

use std::net::IpAddr;

use serde_json::Value;

/// Each text reads on from the pod's name.
#[derive(Debug, PartialEq, Eq)]
pub enum Condition {
    Starting(String),
    /// A cluster that grows by itself may yet find room.
    Unschedulable(String),
    Running(IpAddr),
    /// It will not run, or not again.
    Over(String),
}

fn members(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The `reason` and the `message` that most parts of a status have.
fn explanation(part: &Value) -> String {
    let texts = ["reason", "message"].into_iter().filter_map(|key| part[key].as_str());
    let text: String = texts.collect::<Vec<&str>>().join(": ").chars().take(600).collect();
    text.split_whitespace().collect::<Vec<&str>>().join(" ")
}

/// What keeps a container from ever running, or has ended it.
fn obstacle(container: &Value) -> Option<String> {
    let image = container["image"].as_str().unwrap_or_default();
    let (waiting, ended) = (&container["state"]["waiting"], &container["state"]["terminated"]);
    if let Some(code) = ended["exitCode"].as_i64().filter(|code| *code != 0) {
        let why = explanation(ended);
        return Some(match why.contains("unrecognized subcommand 'agent'") {
            true => format!(
                "has the image {image}, whose release has no agent; --image is for this binary, and --release for older ones"
            ),
            false => format!("ended with code {code} in the image {image}: {why}"),
        });
    }
    let why = explanation(waiting);
    match waiting["reason"].as_str()? {
        "ContainerCreating" | "PodInitializing" => None,
        // A kubelet holds back its own pulls when many pods come at once.
        _ if why.contains("QPS exceeded") => None,
        reason if reason.contains("Image") => Some(format!("cannot pull the image {image}: {why}")),
        _ => Some(format!("cannot start the image {image}: {why}")),
    }
}

/// `pod` is null if there is none.
pub fn condition(pod: &Value) -> Condition {
    let status = &pod["status"];
    let flag = |kind: &str, value: &str| {
        members(&status["conditions"]).find(|it| it["type"] == kind && it["status"] == value)
    };
    let mut containers =
        members(&status["initContainerStatuses"]).chain(members(&status["containerStatuses"]));
    if let Some(disruption) = flag("DisruptionTarget", "True") {
        return Condition::Over(format!("was evicted: {}", explanation(disruption)));
    } else if pod.is_null() {
        return Condition::Over("was deleted or evicted".into());
    } else if !pod["metadata"]["deletionTimestamp"].is_null() {
        return Condition::Over("was deleted".into());
    } else if status["phase"] == "Failed" && status["reason"].is_string() {
        return Condition::Over(format!("was ended by its machine: {}", explanation(status)));
    } else if let Some(obstacle) = containers.find_map(obstacle) {
        return Condition::Over(obstacle);
    }
    let ip = status["podIP"].as_str().and_then(|ip| ip.parse().ok());
    match (status["phase"].as_str(), ip, flag("PodScheduled", "False")) {
        (Some("Running"), Some(ip), _) => Condition::Running(ip),
        (Some("Succeeded" | "Failed"), ..) => Condition::Over("has ended".into()),
        (.., Some(refusal)) => {
            Condition::Unschedulable(format!("cannot be scheduled: {}", explanation(refusal)))
        }
        _ => Condition::Starting(match pod["spec"]["nodeName"].as_str() {
            Some(machine) => {
                format!("is still starting on {machine}; `kubectl get events` may say why")
            }
            None => "has not been given a machine".into(),
        }),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The test cluster cannot be brought to say these.
    #[test]
    fn a_kubelet_that_throttles_its_pulls_is_waited_for_and_one_short_of_disk_is_not() {
        let waiting = json!({"reason": "ErrImagePull", "message": "pull QPS exceeded"});
        let throttled = json!({"status": {"containerStatuses": [{"state": {"waiting": waiting}}]}});
        assert!(matches!(condition(&throttled), Condition::Starting(_)));
        let status = json!({"phase": "Failed", "reason": "Evicted", "message": "low on\ndisk"});
        let over = Condition::Over("was ended by its machine: Evicted: low on disk".into());
        assert_eq!(condition(&json!({"status": status})), over);
    }
}
