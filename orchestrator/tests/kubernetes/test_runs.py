"""Scripts and commands work on Kubernetes as they do on processes."""

import json
import os
import unittest
import urllib.request

from support import IMAGE, ON_KUBERNETES, REPOSITORY, SMALL, InNamespace, wait_until

PODS = """
requests = { cpu = "10m", memory = "32Mi" }
limits = { memory = "1Gi" }
tolerations = [{ key = "example.invalid/spot", operator = "Exists" }]
[proposers]
node_selector = { "kubernetes.io/hostname" = "machine-2" }
"""


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as answer:
        return answer.read().decode()


class Runs(InNamespace):
    def test_bundled_scripts_pass_and_a_failed_expectation_fails(self):
        self.write("fails.toml", SMALL + "[[step]]\ndo = 'expect-stall'\nfor = '30s'")
        scripts = "twin wipe-after-power-loss fork-beyond-f fails.toml"
        self.amp(f"run {scripts} {ON_KUBERNETES}", 1, "3 passed, 1 failed", "FAIL fails")

    def test_the_commands_work_and_no_secret_or_other_pod_is_touched(self):
        self.write("pods.toml", PODS)
        up = self.up("--n 4 --proposers 1 --pods pods.toml --retain 8")
        pods = {it["metadata"]["labels"]["amp-testnet/node"]: it for it in self.pods()}
        self.assertEqual(len({pods[f"v{index}"]["spec"]["nodeName"] for index in range(4)}), 2)
        self.assertEqual(pods["p0"]["spec"]["nodeName"], "machine-2")
        self.assertEqual(pods["v0"]["spec"]["containers"][0]["resources"]["limits"], {"memory": "1Gi"})
        self.assertIn("example.invalid/spot", json.dumps(pods["load"]["spec"]["tolerations"]))
        other = {"name": "other", "labels": {"amp-testnet/run": "another"}}
        self.create("Pod", other, spec=pods["load"]["spec"])

        status = self.status()
        self.assertEqual({(it["state"], it["pid"]) for it in status["nodes"]}, {("running", None)})
        self.assertIn("<html", get(status["orchestrator"]["http"]))
        self.assertEqual(json.loads(get(status["nodes"][1]["http"] + "/status"))["name"], "v1")
        self.amp("tx transfer alice bob 5 --wait")
        for step in ["crash v1 --power-loss", "restart v1", "pause v2", "expect-progress 3", "resume v2"]:
            self.amp(f"fault {step}")
        wait_until("the log has come", lambda: "losing power" in self.amp("logs v1"))
        self.amp("fault validators v4=1,v0=0")
        wait_until("the audit lets nodes prune", lambda: self.status()["nodes"][2].get("oldest_height", 0) > 1)

        run = self.root / ".amp-testnet"
        secrets = [json.loads(it.read_text())["ed25519_seed"] for it in run.glob("nodes/*/key.json")]
        self.assertEqual(len(secrets), 6)
        seen = [
            self.admin("get pods,events,secrets,configmaps -o json"),
            self.admin("logs -l app.kubernetes.io/name=amp-testnet --tail=-1"),
            (self.root / "calls").read_text(),
            self.amp("logs"),
        ]
        for secret in [*secrets, (run / "control.token").read_text()]:
            self.assertNotIn(secret, "".join(seen))

        self.amp("down")
        self.finish(up, 0, "PASS")
        self.assertEqual(self.pods("amp-testnet/run=another")[0]["status"]["phase"], "Running")
        self.admin("delete pod other --wait=false")
        self.amp("up --duration 1s", 0, "resuming", "PASS")

    def test_a_chain_moves_from_processes_into_pods_and_to_the_release_of_an_image(self):
        self.amp("up --n 1 --proposers 1 --duration 1s")
        before = json.loads(self.amp("audit --json"))["heights"]
        up = self.up(f"--release next={IMAGE}")
        self.amp("fault upgrade v0 next")
        self.assertEqual([it["release"] for it in self.status()["nodes"]], ["next", "this"])
        programs = "sh -c 'cat /proc/[0-9]*/cmdline'"
        self.assertIn("/amp/release-next\0node", self.admin(f"exec {self.pod_of('v0')} -- {programs}"))
        self.amp("down")
        self.finish(up, 0, "resuming", "PASS")
        self.assertGreater(json.loads(self.amp("audit --json"))["heights"], before)

    def test_broken_streams_are_resumed_and_decide_no_expectation(self):
        up, run = self.up("--n 2 --proposers 1"), self.root / ".amp-testnet"

        def cut_during(step, name):
            process = self.start(f"fault {step} --id {name}")
            wait_until("the step has begun", lambda: f'"{name}"' in (run / "journal.jsonl").read_text())
            nodes = self.status()["nodes"]
            self.cut_streams()
            return process, nodes

        self.finish(cut_during("expect-progress 20", "met")[0], 0, "reached")
        self.amp("fault partition v0 v1")
        self.amp("fault expect-progress 3 --within 1s", 1)
        step, nodes = cut_during("expect-stall 10m", "unmet")
        # Behind the orchestrator's back, so that the stall ends after the break.
        token = {"Authorization": f"Bearer {(run / 'control.token').read_text()}"}
        for node in nodes:
            get(urllib.request.Request(node["http"] + "/control/faults", b"{}", token, method="PUT"))
        self.finish(step, 3, "a stream to a pod was interrupted")
        self.amp("down")
        self.finish(up, 0, "PASS")

    @unittest.skipUnless("AMP_TESTNET_OLD_IMAGE" in os.environ, "AMP_TESTNET_OLD names no first release")
    def test_a_chain_is_upgraded_from_the_first_release_which_is_refused_for_format_2(self):
        old = f"--release old={os.environ['AMP_TESTNET_OLD_IMAGE']}"
        self.amp(f"run {REPOSITORY}/fault-scripts/releases/rolling-upgrade.toml {ON_KUBERNETES} {old}")
        up = self.up(f"--n 1 --proposers 1 {old}")
        self.amp("fault upgrade v0 old", 2, 'the release "old" cannot run v0', "format 2")
        self.amp("down")
        self.finish(up, 0, "PASS")
        self.assertEqual(self.amp("logs v0").count("started"), 1)
        self.amp(f"run twin --engine kubernetes --image {old.split('=')[1]}", 3, "has no agent")
