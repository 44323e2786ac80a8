//! The description of a pod. It holds no key and no token: those go to the agent over its stream.

use amp::types::NodeName;
use serde_json::{Value, json};

use super::{
    kubectl::RUN_LABEL,
    layout::{self, BINARY, CONTAINER, GOSSIP_PORT, HTTP_PORT, VOLUME},
};
use crate::{rundir::pods::RunLabel, spec::placement::Placement};

const ROLE_LABEL: &str = "amp-testnet/role";
/// The user is the image's, or one that the cluster assigns. The group would otherwise be root's.
const GROUP: u32 = 65532;

/// What a pod is for: a node, or with `None` the load.
pub type Tenant = Option<NodeName>;

fn label(tenant: Tenant) -> String {
    tenant.map_or_else(|| "load".into(), |node| node.to_string())
}

pub fn pod_name(run: RunLabel, tenant: Tenant) -> String {
    format!("amp-{run}-{}", label(tenant))
}

/// It meets the "restricted" level of Kubernetes' Pod Security Standards.
pub fn pod(run: RunLabel, tenant: Tenant, placement: &Placement) -> Value {
    let (settings, role) = (&placement.pods, tenant.map(|node| node.role));
    let (needs, role) = (settings.needs(role), role.map_or("load".into(), |it| it.to_string()));
    let container = |name: &str, image: &str, command: &[&str]| {
        json!({
            "name": name,
            "image": image,
            "command": command,
            "resources": {"requests": needs.requests, "limits": needs.limits},
            "volumeMounts": [{"name": "data", "mountPath": VOLUME}],
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "runAsGroup": GROUP,
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        })
    };
    // The first release has no agent, so only the binary is taken from a release's image.
    let releases = placement.releases.iter().filter(|_| tenant.is_some());
    let copiers = releases.enumerate().map(|(place, (release, image))| {
        container(&format!("release-{place}"), image, &["cp", BINARY, &layout::binary_of(release)])
    });
    let linger = format!("--linger={}ms", settings.linger.as_millis());
    let mut agent = container(CONTAINER, &placement.image, &[BINARY, "agent", "serve", &linger]);
    let filter = std::env::var("AMP_LOG").ok().map(|filter| ("AMP_LOG", filter));
    let variables = [("TMPDIR", VOLUME.to_owned())].into_iter().chain(filter);
    agent["env"] = variables.map(|(name, value)| json!({"name": name, "value": value})).collect();
    let ports =
        [("http", HTTP_PORT), ("gossip", GOSSIP_PORT)].into_iter().filter(|_| tenant.is_some());
    agent["ports"] =
        ports.map(|(name, port)| json!({"name": name, "containerPort": port})).collect();
    let secrets = settings.image_pull_secrets.iter().map(|name| json!({"name": name}));
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "name": pod_name(run, tenant),
            "labels": {
                "app.kubernetes.io/name": "amp-testnet",
                RUN_LABEL: run,
                ROLE_LABEL: role,
                "amp-testnet/node": label(tenant),
            },
        },
        "spec": {
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 2,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": {"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}},
            "imagePullSecrets": secrets.collect::<Value>(),
            "nodeSelector": needs.node_selector,
            "tolerations": needs.tolerations,
            "topologySpreadConstraints": [{
                "maxSkew": 1,
                "topologyKey": "kubernetes.io/hostname",
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": {RUN_LABEL: run, ROLE_LABEL: role}},
            }],
            "volumes": [{"name": "data", "emptyDir": {}}],
            "initContainers": copiers.collect::<Value>(),
            "containers": [agent],
        },
    })
}
