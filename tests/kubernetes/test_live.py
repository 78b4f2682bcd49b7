"""The shipped Kubernetes files, on a real control plane with the real Dask operator.

`.ci/run kubernetes` runs these, through control_plane.py. Each test has a namespace of its own, and
dcoreset has only the rights of kubernetes-role.yaml.
"""

import json
import os
import runpy
import time
import uuid
from pathlib import Path

import psutil
import pytest
import yaml
from cluster_support import (
    CONFIGS,
    GOAL,
    LEAF_SIZE,
    StalledTable,
    assert_same_as_in_this_process,
    running,
    summarize_command,
    until,
    write_table,
)
from distributed import Client
from remote_support import mock_s3

from dcoreset import __version__

STATE = Path(os.environ.get("DCORESET_TEST_KUBERNETES", ""))
pytestmark = pytest.mark.skipif(not STATE.name, reason="run it with .ci/run kubernetes")

_control_plane = runpy.run_path(str(Path(__file__).with_name("control_plane.py")))
kubectl, write_kubeconfig = _control_plane["kubectl"], _control_plane["write_kubeconfig"]

CLUSTER, ROLE = "kubernetes-cluster.yaml", "kubernetes-role.yaml"
JOB, BUCKET_JOB = "kubernetes-job.yaml", "kubernetes-bucket-job.yaml"
OF_A_CLUSTER = "daskclusters,daskworkergroups,deployments,replicasets,services,pods"
SMALL_LEAVES = {"name": "DASK_DCORESET__LEAF_SIZE", "value": LEAF_SIZE}
BROKEN_WORKER = ("--nthreads,", "--threads,")

CLAIM = """
apiVersion: v1
kind: PersistentVolume
metadata: {{name: {name}}}
spec: {{accessModes: [ReadWriteMany], capacity: {{storage: 1Gi}}, hostPath: {{path: {folder}}}}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dcoreset-data
  annotations: {{pv.kubernetes.io/bind-completed: "yes"}}
spec:
  accessModes: [ReadWriteMany]
  resources: {{requests: {{storage: 1Gi}}}}
  volumeName: {name}
"""


class Namespace:
    """A namespace with the shipped role, whose claim `dcoreset-data` is `folder`."""

    def __init__(self, folder):
        self.folder, self.name = folder, f"test-{uuid.uuid4().hex[:8]}"
        kubectl("create", "namespace", self.name)
        self.kubectl("apply", "-f", CONFIGS / ROLE)
        self.kubectl("create", "-f", "-", stdin=CLAIM.format(name=self.name, folder=folder))
        token = self.kubectl("create", "token", "dcoreset").strip()
        self.kubeconfig = write_kubeconfig(folder / "kubeconfig", token, self.name)

    def kubectl(self, *arguments, **options):
        return kubectl("--namespace", self.name, *arguments, **options)

    def get(self, kinds, selector="dask.org/component!=job-runner"):
        return json.loads(self.kubectl("get", kinds, "-l", selector, "-o", "json"))["items"]

    def manifest(self, name, *changes, workers=1):
        """A copy of a shipped file, with each (old, new) replaced where it first appears."""
        text = (CONFIGS / name).read_text()
        for old, new in [("replicas: 4", f"replicas: {workers}"), *changes]:
            assert old in text
            text = text.replace(old, new, 1)
        content = yaml.safe_load(text)
        if content["kind"] == "DaskJob":
            content["spec"]["job"]["spec"]["containers"][0]["env"] = [SMALL_LEAVES]
        (self.folder / name).write_text(yaml.safe_dump(content))
        return self.folder / name

    def from_outside(self, manifest, *flags, **source):
        """Start the command on this machine, where it needs a forwarded port."""
        command = summarize_command("--cluster", manifest, *flags, **source)
        return running(command, self.folder, KUBECONFIG=self.kubeconfig)

    def in_a_pod(self, *flags, source="/data/big.zarr"):
        """Start the command in the Pod `driver`, which is like a worker's but for its account."""
        spec = yaml.safe_load((CONFIGS / CLUSTER).read_text())["spec"]["worker"]["spec"]
        spec |= {"serviceAccountName": "dcoreset", "restartPolicy": "Never"}
        arguments = ["dcoreset", "summarize", source, "/data/out.zarr", *GOAL, *map(str, flags)]
        spec["containers"][0] |= {"args": arguments, "env": [SMALL_LEAVES]}
        metadata = {"name": "driver", "labels": {"dask.org/component": "job-runner"}}
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}
        self.kubectl("create", "-f", "-", stdin=json.dumps(pod))

    def run_job(self, manifest):
        """Start a DaskJob as its first lines say."""
        self.kubectl("replace", "--force", "--cascade=foreground", "-f", manifest)

    def finish(self, status=0):
        """Wait for the Pod that runs dcoreset, and return its log."""

        def ended():
            pods = self.get("pods", "dask.org/component=job-runner")
            time.sleep(0.5)
            return [pod for pod in pods if pod["status"]["phase"] in ("Succeeded", "Failed")]

        (pod,) = until(ended)
        log = self.kubectl("logs", pod["metadata"]["name"])
        (container,) = pod["status"]["containerStatuses"]
        assert container["state"]["terminated"]["exitCode"] == status, log
        assert "\nTraceback" not in f"\n{log}"
        return log

    def process_of(self, pod):
        return psutil.Process(int((STATE / "pods" / pod["metadata"]["uid"] / "pid").read_text()))

    def pod_of(self, worker):
        pods = self.get("pods", "dask.org/component=worker")
        (pod,) = [pod for pod in pods if self.process_of(pod) in worker.parents()]
        return pod["metadata"]["name"]

    def wait_until_empty(self):
        until(lambda: not self.get(OF_A_CLUSTER) or time.sleep(0.5))


@pytest.fixture
def namespace(tmp_path):
    write_table(tmp_path)
    namespace = Namespace(tmp_path)
    try:
        yield namespace
        namespace.wait_until_empty()  # whatever has happened, nothing is left behind
    finally:
        kubectl("delete", "namespace", namespace.name, "--wait=false")


@pytest.fixture
def stalled(namespace):
    with StalledTable(namespace.folder) as server:
        yield server


@pytest.mark.parametrize("number", range(20))
def test_every_start_succeeds(namespace, number):
    """By turns from outside and in a Pod. The operator may leave any of them at Pending."""
    manifest = namespace.manifest(CLUSTER)
    if number % 2:
        namespace.in_a_pod("--cluster", f"/data/{CLUSTER}")
        output = namespace.finish()
    else:
        with namespace.from_outside(manifest) as command:
            output = command.finish()
    assert "Pod " not in output
    assert "may still exist" not in output
    assert_same_as_in_this_process(namespace.folder)


def test_a_cluster_that_is_kept(namespace):
    namespace.kubectl("apply", "-f", namespace.manifest(CLUSTER))
    until(lambda: namespace.get("pods", "dask.org/component=scheduler"))
    namespace.kubectl("wait", "--for=condition=Ready", "--timeout=180s", "pods", "--all")
    namespace.in_a_pod("--scheduler", f"dcoreset-scheduler.{namespace.name}:8786")
    namespace.finish()
    assert_same_as_in_this_process(namespace.folder)
    namespace.kubectl("delete", "daskcluster", "dcoreset")


def test_the_job_runs_and_runs_again(namespace):
    namespace.run_job(namespace.manifest(JOB))
    namespace.finish()
    assert_same_as_in_this_process(namespace.folder, "coreset.zarr")

    namespace.run_job(namespace.manifest(JOB))
    assert "--overwrite" in namespace.finish(2)

    written = (namespace.folder / "coreset.zarr/zarr.json").stat().st_mtime_ns
    namespace.run_job(namespace.manifest(JOB, ("--objective,", "--overwrite, --objective,")))
    namespace.finish()
    assert (namespace.folder / "coreset.zarr/zarr.json").stat().st_mtime_ns > written
    assert_same_as_in_this_process(namespace.folder, "coreset.zarr")


def test_the_bucket_job_reads_from_a_bucket_and_writes_to_one(namespace):
    with mock_s3() as s3:
        s3.system.mkdir("tables")
        s3.system.mkdir("results")
        s3.system.put(str(namespace.folder / "big.zarr"), "tables/big.zarr", recursive=True)
        keys = namespace.folder / "bucket.env"
        keys.write_text(
            f"AWS_ACCESS_KEY_ID=dummy\nAWS_SECRET_ACCESS_KEY=hush-hush\nAWS_ENDPOINT_URL={s3.url}\n"
        )
        namespace.kubectl("create", "secret", "generic", "dcoreset-bucket", "--from-env-file", keys)
        namespace.run_job(namespace.manifest(BUCKET_JOB))
        assert "hush-hush" not in namespace.finish()
        s3.system.get("results/coreset.zarr", str(namespace.folder / "out.zarr"), recursive=True)
    assert_same_as_in_this_process(namespace.folder)


def test_a_worker_pod_that_is_deleted_changes_no_bit(namespace, stalled):
    manifest = namespace.manifest(CLUSTER, workers=2)
    with namespace.from_outside(manifest, source=stalled.url) as command:
        worker = stalled.a_waiting_worker()
        pod = namespace.pod_of(worker)
        time.sleep(4)  # for dcoreset's first look at the Pods
        namespace.kubectl("delete", "pod", pod, "--grace-period=1")
        stalled.released.set()
        assert f"Pod {pod} has been deleted" in command.finish()
    assert_same_as_in_this_process(namespace.folder)


@pytest.mark.parametrize("kind", ["daskclusters", "daskworkergroups", "pods"])
def test_ctrl_c_during_the_start(namespace, kind):
    with namespace.from_outside(namespace.manifest(CLUSTER)) as command:
        until(lambda: namespace.get(kind))
        command.signal_group()
        assert "may still exist" not in command.finish(130)


def test_ctrl_c_during_the_run(namespace, stalled):
    with namespace.from_outside(namespace.manifest(CLUSTER), source=stalled.url) as command:
        stalled.a_waiting_worker()
        command.signal_group()
        assert "may still exist" not in command.finish(130)
    assert not (namespace.folder / "out.zarr").exists()


def test_deleting_the_pod_that_runs_dcoreset_deletes_its_cluster(namespace, stalled):
    namespace.manifest(CLUSTER)
    namespace.in_a_pod("--cluster", f"/data/{CLUSTER}", source=stalled.url)
    stalled.a_waiting_worker()
    namespace.kubectl("delete", "pod", "driver")


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        ((f":{__version__}", ":absent"), "cannot start (ImagePullBackOff). Back-off pulling image"),
        (("claimName: dcoreset-data", "claimName: absent"), 'claim "absent" not found'),
        (('cpu: "1"', 'cpu: "999"'), "Insufficient cpu"),
        (("--port,", "--prot,"), "No such option"),
    ],
    ids=["image", "claim", "resources", "scheduler-crashes"],
)
def test_a_pod_that_cannot_start_is_named_with_the_cause(namespace, change, notice):
    with namespace.from_outside(namespace.manifest(CLUSTER, change)) as command:
        command.wait_for(notice)
        command.signal_group()
        assert "\nPod dcoreset-" in command.finish(130)


def test_a_quota_that_lets_no_pod_be_made_is_named(namespace):
    namespace.kubectl("create", "quota", "none", "--hard=pods=0")
    with namespace.from_outside(namespace.manifest(CLUSTER), "--wait", 15) as command:
        output = command.finish(2)
    assert output.index("exceeded quota") < output.index("did not start")


def test_a_job_shows_the_log_of_workers_that_crash(namespace):
    patience = ("--objective,", '--wait, "45", --objective,')
    namespace.run_job(namespace.manifest(JOB, BROKEN_WORKER, patience, workers=2))
    log = namespace.finish(2)
    assert log.count("has died with exit code 2") == 2
    assert log.count("Usage: dask worker") == 1
    assert log.index("Usage: dask worker") < log.index("No worker joined")


def test_a_scheduler_that_dies_during_the_run_is_named_with_its_log(namespace, stalled):
    with namespace.from_outside(namespace.manifest(CLUSTER), source=stalled.url) as command:
        stalled.a_waiting_worker()
        (pod,) = namespace.get("pods", "dask.org/component=scheduler")
        namespace.process_of(pod).kill()
        output = command.finish(2)
    assert f"Pod {pod['metadata']['name']} has died with exit code 137" in output
    assert "distributed.scheduler - INFO" in output
    assert "The scheduler is gone" in output


def test_losing_every_worker_for_good_is_an_error_and_no_hang(namespace, stalled):
    with running(
        summarize_command("--cluster", namespace.manifest(CLUSTER), source=stalled.url),
        namespace.folder,
        KUBECONFIG=namespace.kubeconfig,
        DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT="2",
    ) as command:
        stalled.a_waiting_worker()
        namespace.kubectl("delete", "deployments", "-l", "dask.org/component=worker")
        assert "No worker has been able to work for 2 s" in command.finish(2)


def test_the_idle_timeout_spares_a_busy_cluster_and_is_not_shortened(namespace):
    namespace.kubectl("apply", "-f", namespace.manifest(CLUSTER))

    def address():
        found = json.loads((STATE / "hosts.json").read_text())
        return found.get(f"dcoreset-scheduler.{namespace.name}", "127.99.")

    until(lambda: not address().startswith("127.99."))  # the Pod's, in place of the service's
    with Client(f"{address()}:8786") as client:
        task = client.submit(time.sleep, 20)  # the operator looks every five seconds
        namespace.kubectl(
            "patch", "daskcluster/dcoreset", "--type=merge", "-p", '{"spec": {"idleTimeout": 1}}'
        )
        time.sleep(12)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.idle_timeout) > 3600
        task.result()


def test_without_the_role_the_refusal_is_named(namespace):
    namespace.kubectl("delete", "rolebinding", "dcoreset-start")
    with namespace.from_outside(namespace.manifest(CLUSTER)) as command:
        output = command.finish(2)
    assert 'cannot create resource "daskclusters"' in output
    assert "may still exist" not in output


def test_the_role_grants_what_is_used_and_no_more(namespace):
    with namespace.from_outside(namespace.manifest(CLUSTER, BROKEN_WORKER)) as command:
        command.wait_for("Usage: dask worker")
        command.wait_for("Waiting for 1 worker")
        command.signal_group()
        command.finish(130)
    used = {("pods/portforward", "create")}  # asked beside "get" since Kubernetes 1.35
    for request in map(json.loads, (STATE / "audit.jsonl").read_text().splitlines()):
        user, target = request["user"]["username"], request.get("objectRef")
        if target and user == f"system:serviceaccount:{namespace.name}:dcoreset":
            resource = "/".join(filter(None, [target["resource"], target.get("subresource")]))
            used.add((resource, request["verb"]))
    documents = yaml.safe_load_all((CONFIGS / ROLE).read_text())
    rules = [rule for document in documents for rule in document.get("rules", [])]
    assert used == {
        (r, verb) for rule in rules for r in rule["resources"] for verb in rule["verbs"]
    }
