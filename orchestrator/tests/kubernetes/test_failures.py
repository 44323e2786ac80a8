"""Each failure is named, gives no verdict, and leaves the namespace empty."""

import json
import os
import signal
import socket

from support import ON_KUBERNETES, SMALL, InNamespace, wait_until

ENDLESS = "[[step]]\ndo = 'wait'\nheights = 3\n[[step]]\ndo = 'wait'\nfor = '10m'"


class Failures(InNamespace):
    def setUp(self):
        super().setUp()
        self.write("s.toml", SMALL + ENDLESS)

    def test_what_keeps_a_run_from_starting_is_named(self):
        run = f"run s.toml {ON_KUBERNETES}"
        self.amp(run, 3, "there is no kubectl on the PATH", PATH="/nonexistent")
        self.amp(f"{run} --context absent", 3, "cannot use Kubernetes", "absent")
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            server = f"https://127.0.0.1:{closed.getsockname()[1]}"
            self.config["clusters"][0]["cluster"]["server"] = server
            elsewhere = str(self.write("elsewhere", json.dumps(self.config)))
            self.amp(run, 3, f"cannot reach the Kubernetes cluster at {server}", "refused", KUBECONFIG=elsewhere)
        self.amp(f"{run} --namespace default", 3, "you may not create pods, ", "in the namespace default")

        absent = "localhost/absent:1"
        self.amp(f"run s.toml --engine kubernetes --image {absent}", 3, f"cannot pull the image {absent}")
        self.assertEqual(self.pods(), [])
        self.write("pods.toml", "schedule_timeout = '1s'\n[validators]\nrequests = { cpu = 1000 }")
        self.amp(f"{run} --pods pods.toml", 3, "-v0 cannot be scheduled", "Insufficient cpu")
        self.assertEqual(self.pods(), [])
        self.write("pods.toml", "[load]\nrequests = { memory = 'plenty' }")
        self.amp(f"{run} --pods pods.toml", 3, "cannot make the pods", "quantities must match")

    def test_an_evicted_validator_leaves_no_verdict_and_the_others_logs_are_audited(self):
        self.write("s.toml", "[testnet]\nproposers = 1\n" + ENDLESS)
        run = self.start(f"run s.toml {ON_KUBERNETES}")
        self.await_text(run, "1. wait")
        pod = self.pod_of("v2")
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        self.admin(f"create --raw /api/v1/namespaces/{self.namespace}/pods/{pod}/eviction -f -", json.dumps(eviction))
        self.finish(run, 3, f"the pod {pod} was", "evicted")
        audit = json.loads(self.amp("audit --json --dir .amp-testnet-runs/s", 3))
        self.assertGreaterEqual(audit["heights"], 3)
        self.assertIn(pod, audit["obstacles"][0])

    def test_a_deleted_proposer_ends_a_testnet_with_no_verdict(self):
        up = self.up("--n 1 --proposers 1")
        pod = self.pod_of("p0")
        self.admin(f"delete pod {pod} --wait=false")
        self.finish(up, 3, f"the pod {pod} was deleted", "INCONCLUSIVE")

    def test_ctrl_c_cleans_up_while_the_pods_are_made_and_while_they_run(self):
        calls = self.write("calls", "")
        for has_come in [lambda: "--filename" in calls.read_text(), lambda: "1. wait" in run.output()]:
            run = self.start(f"run s.toml {ON_KUBERNETES}")
            wait_until("the moment has come", has_come)
            os.killpg(run.pid, signal.SIGINT)
            self.finish(run, 3, "the run was interrupted")
            self.assertEqual(self.pods(), [])

    def test_down_fetches_the_logs_that_a_killed_orchestrator_has_left(self):
        run = self.start(f"run s.toml {ON_KUBERNETES}")
        self.await_text(run, "1. wait")
        run.kill()
        run.wait()
        in_dir = "--dir .amp-testnet-runs/s"
        self.amp(f"status {in_dir}", 0, "has left its pods behind")
        self.amp(f"audit {in_dir}", 3, "has left its pods behind")
        self.amp(f"up --fresh {in_dir}", 2, "has left its pods behind")
        self.assertEqual(len(self.pods()), 3)
        self.amp(f"down {in_dir}")
        audit = json.loads(self.amp(f"audit --json {in_dir}", 3))
        self.assertGreaterEqual(audit["heights"], 3)
        self.assertEqual((audit["obstacles"], "killed" in audit["unsettled"]), ([], True))

    def test_pods_end_by_themselves_once_their_orchestrator_is_killed(self):
        self.write("pods.toml", "linger = '5s'")
        self.up("--n 1 --proposers 1 --pods pods.toml").kill()
        wait_until("the pods have ended", lambda: {it["status"]["phase"] for it in self.pods()} == {"Succeeded"})
        self.amp("down")
        self.amp("audit", 3, "-v0 has ended")

    def test_down_leaves_pods_whose_logs_it_cannot_fetch_unless_it_is_forced(self):
        up = self.up("--n 1 --proposers 1")
        up.kill()
        up.wait()
        log = self.root / ".amp-testnet/nodes/v0/decisions.log"
        log.unlink(missing_ok=True)
        log.mkdir()
        self.amp("down", 3, "decisions.log", "--force")
        self.assertEqual(len(self.pods()), 3)
        self.amp("down --force")
        self.amp("audit", 3, "the logs of v0 were given up")
