"""A namespace for each test, and a user who has only the Role that the manual gives."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
import uuid
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[3]
KUBECTL = shutil.which("kubectl")
IMAGE = os.environ["AMP_TESTNET_IMAGE"]
ON_KUBERNETES = f"--engine kubernetes --image {IMAGE}"
SMALL = "[testnet]\nn = 1\nproposers = 1\n"

# It notes each call's pid and arguments, and has no network while the file `outage` exists.
WRAPPER = """#!/bin/sh
here=${0%/*}
echo "$$ $*" >> "$here/calls"
[ -e "$here/outage" ] && { echo "The connection to the server was refused" >&2; exit 1; }
exec KUBECTL "$@"
"""


def wait_until(what, holds):
    end = time.monotonic() + 120
    while not (found := holds()):
        assert time.monotonic() < end, f"gave up waiting until {what}"
        time.sleep(0.1)
    return found


class InNamespace(unittest.TestCase):
    """Fails a test that leaves a pod behind."""

    def setUp(self):
        self.namespace = f"test-{uuid.uuid4().hex[:8]}"
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="amp pods é ")))
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.create("Namespace", {"name": self.namespace, "labels": labels})
        role = re.search(r"```yaml\n(.*?)```", (REPOSITORY / "docs/kubernetes.md").read_text(), re.S)
        self.admin("create -f -", role[1])
        token = wait_until("there is an account", lambda: self.admin("create token default", check=False))
        self.admin(f"create rolebinding user --role amp-testnet --serviceaccount {self.namespace}:default")

        config = json.loads(self.admin("config view --raw --minify -o json"))
        config["users"][0]["user"] = {"token": token.strip()}
        config["contexts"][0]["context"]["namespace"] = self.namespace
        self.config = config
        self.write("kubeconfig", json.dumps(config))
        self.write("kubectl", WRAPPER.replace("KUBECTL", shlex.quote(KUBECTL))).chmod(0o700)
        self.env = os.environ | {
            "KUBECONFIG": str(self.root / "kubeconfig"),
            "PATH": f"{self.root}:{os.environ['PATH']}",
        }
        self.addCleanup(lambda: self.assertEqual([it["metadata"]["name"] for it in self.pods()], []))

    def admin(self, line, stdin="", check=True):
        command = [KUBECTL, "--namespace", self.namespace, *shlex.split(line)]
        ran = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=120)
        self.assertFalse(check and ran.returncode, ran.stderr)
        return ran.stdout

    def create(self, kind, metadata, **rest):
        self.admin("create -f -", json.dumps({"apiVersion": "v1", "kind": kind, "metadata": metadata, **rest}))

    def pods(self, selector="app.kubernetes.io/name=amp-testnet"):
        return json.loads(self.admin(f"get pods -o json -l {selector}"))["items"]

    def pod_of(self, node):
        return self.pods(f"amp-testnet/node={node}")[0]["metadata"]["name"]

    def write(self, name, text):
        (self.root / name).write_text(text)
        return self.root / name

    def start(self, line, **env):
        """Starts amp-testnet as a shell does a job, in a process group of its own."""
        output = Path(tempfile.mkstemp(dir=self.root)[1])
        with output.open("w") as file:
            process = subprocess.Popen(
                [os.environ["AMP_TESTNET"], *shlex.split(line)],
                cwd=self.root, env=self.env | env, process_group=0,
                stdin=subprocess.DEVNULL, stdout=file, stderr=file,
            )
        process.output = output.read_text
        self.addCleanup(lambda: (process.kill(), process.wait()))
        return process

    def await_text(self, process, text):
        wait_until(f"it says {text}", lambda: process.poll() is not None or text in process.output())
        self.assertIn(text, process.output())

    def finish(self, process, code, *texts):
        self.assertEqual(process.wait(timeout=600), code, process.output())
        for text in texts:
            self.assertIn(text, process.output())
        return process.output()

    def amp(self, line, code=0, *texts, **env):
        return self.finish(self.start(line, **env), code, *texts)

    def up(self, flags):
        """A testnet that runs until `down`, or the end of the test."""
        process = self.start(f"up {ON_KUBERNETES} {flags}")
        self.await_text(process, "the orchestrator is at")
        return process

    def cut_streams(self):
        """Ends the orchestrator's streams, and refuses it new ones until it has asked for some."""
        calls = self.root / "calls"
        outage, before = self.write("outage", ""), calls.read_text().splitlines()
        latest = {call.split()[-7]: int(call.split()[0]) for call in before if call.endswith(" relay")}
        for pid in latest.values():
            os.kill(pid, signal.SIGKILL)
        wait_until("it has tried again", lambda: len(calls.read_text().splitlines()) > len(before) + 12)
        outage.unlink()

    def status(self):
        return json.loads(self.amp("status --json"))
