"""The manifests: against the operator's CRDs, as local processes, and through a mock API server.

No test here reaches a real Kubernetes: KUBECONFIG always names the mock on loopback.
"""

import json
import re
import threading
import tomllib
from contextlib import ExitStack
from functools import cache
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from urllib.parse import urlsplit

import jsonschema
import pytest
import yaml
from cluster_support import (
    CONFIGS,
    assert_same_as_in_this_process,
    free_ports,
    running,
    summarize_command,
    until,
    write_table,
)
from dask_kubernetes.operator.controller import controller

from dcoreset._clusters.connect import connect

CLUSTER, JOB = "kubernetes-cluster.yaml", "kubernetes-job.yaml"


def manifest(name, old="", new=""):
    return yaml.safe_load((CONFIGS / name).read_text().replace(old, new))


def closed(schema):
    """`schema`, refusing every key that it does not list."""
    for inner in schema.get("properties", {}).values():
        closed(inner)
    if "items" in schema:
        closed(schema["items"])
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    return schema


@cache
def validator(kind):
    crds = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    crd = yaml.load((crds / f"{kind.lower()}.yaml").read_text(), loader)["spec"]
    (version,) = crd["versions"]
    schema = version["schema"]["openAPIV3Schema"]
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{crd['group']}/{version['name']}"]},
        "kind": {"enum": [crd["names"]["kind"]]},
        "metadata": {"properties": {"name": {"type": "string"}}, "required": ["name"]},
    }
    return jsonschema.Draft4Validator(closed(schema))


def validate(resource):
    validator(resource["kind"]).validate(resource)


@pytest.mark.parametrize("name", [CLUSTER, JOB])
def test_manifests_meet_the_operators_crds(name):
    validate(manifest(name))


@pytest.mark.parametrize("name", [CLUSTER, JOB])
@pytest.mark.parametrize("key", ["replicas", "readOnly", "limits", "targetPort", "readinessProbe"])
def test_a_misspelt_key_fails_validation(name, key):
    with pytest.raises(jsonschema.ValidationError, match=f"'{key}x' was unexpected"):
        validate(manifest(name, f"{key}:", f"{key}x:"))


def assert_service_finds_scheduler(name, spec):
    pod = controller.build_scheduler_deployment_spec(name, spec["scheduler"]["spec"], {}, {})
    pod = pod["spec"]["template"]
    service = spec["scheduler"]["service"]
    assert service["selector"].items() <= pod["metadata"]["labels"].items()
    ports = {port["name"]: port["containerPort"] for port in pod["spec"]["containers"][0]["ports"]}
    assert {port["port"]: ports[port["targetPort"]] for port in service["ports"]} == {
        8786: 8786,  # the operator tells workers this port, whatever the manifest says
        8787: 8787,
    }


def test_services_lead_to_the_scheduler_pod():
    cluster, job = manifest(CLUSTER), manifest(JOB)
    assert_service_finds_scheduler(cluster["metadata"]["name"], cluster["spec"])
    assert_service_finds_scheduler(job["metadata"]["name"], job["spec"]["cluster"]["spec"])


def test_the_dockerfile_copies_what_the_package_is_built_from():
    root = CONFIGS.parent
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    dockerfile = (CONFIGS / "Dockerfile").read_text()
    copied = {name for names in re.findall(r"COPY (.*) \S+", dockerfile) for name in names.split()}
    assert copied == {"pyproject.toml", "dcoreset", project["readme"], *project["license-files"]}
    assert copied == set(re.findall(r"^!(.*)", (root / ".dockerignore").read_text(), re.MULTILINE))
    (extras,) = re.findall(r'"\.\[(.*)\]"', dockerfile)
    assert set(extras.split(",")) <= project["optional-dependencies"].keys()


class Pods:
    """Runs containers as local processes, with loopback for the network and `folder` for /data."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        self.port, self.http_port = free_ports(2)

    def localize(self, text):
        text = re.sub(r"[\w.-]+\.svc\.cluster\.local|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"^:8787$", f"127.0.0.1:{self.http_port}", text)
        return re.sub(r"^/data", str(self.folder), re.sub(r"8786$", str(self.port), text))

    def run(self, pod_spec, *extra):
        (container,) = pod_spec["containers"]
        env = {item["name"]: self.localize(item["value"]) for item in container.get("env", [])}
        words = [*container.get("command", []), *container["args"], *extra]
        words = [re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], self.localize(w)) for w in words]
        return self.stack.enter_context(running(words, self.folder, **env))

    def run_cluster(self, name, spec):
        self.run(spec["scheduler"]["spec"])
        for replica in range(spec["worker"]["replicas"]):
            deployment = controller.build_worker_deployment_spec(
                f"{name}-default", "test", name, str(replica), spec["worker"]["spec"], {}, {}
            )
            self.run(deployment["spec"]["template"]["spec"], "--host", "127.0.0.1")


@pytest.fixture
def pods(tmp_path):
    write_table(tmp_path)
    with ExitStack() as stack:
        yield Pods(stack, tmp_path)


def test_the_commands_of_the_job_manifest_make_a_coreset(pods, tmp_path):
    job = manifest(JOB, "replicas: 4", "replicas: 1")
    name, spec = job["metadata"]["name"], job["spec"]
    pod = controller.build_job_pod_spec(name, name, "test", spec["job"]["spec"], {}, {})
    runner = pods.run(pod["spec"])  # before its scheduler, as may happen
    pods.run_cluster(name, spec["cluster"]["spec"])
    runner.finish()
    assert_same_as_in_this_process(tmp_path, "coreset.zarr")

    (scheduler,) = spec["cluster"]["spec"]["scheduler"]["spec"]["containers"]
    probe = HTTPConnection("127.0.0.1", pods.http_port)
    probe.request("GET", scheduler["readinessProbe"]["httpGet"]["path"])
    assert probe.getresponse().status == 200
    probe.close()


class Api(BaseHTTPRequestHandler):
    """As much of Kubernetes' API as KubeCluster uses, for one DaskCluster."""

    def log_message(self, *_):
        pass

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def do_POST(self):
        resource = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.refusal:
            return self.reply(403, {"kind": "Status", "message": self.server.refusal})
        self.server.created = resource
        self.reply(201, resource)

    def do_DELETE(self):
        self.server.deleted = self.path.rpartition("/")[2]
        self.reply(200, {})

    def do_GET(self):
        path = urlsplit(self.path).path.rstrip("/")
        if path in DISCOVERY:
            return self.reply(200, DISCOVERY[path])
        kind, _, name = path.partition("/namespaces/test/")[2].partition("/")
        found = self.resources().get(kind)
        if not name:
            self.reply(200, {"items": [found] if found else [], "metadata": {}})
        else:
            self.reply(*(200, found) if found else (404, {"kind": "Status", "message": "absent"}))

    def resources(self):
        cluster, pods = self.server.created, self.server.pods
        if cluster is None or self.server.deleted:
            return {}
        if pods is None:
            return {"daskclusters": cluster}
        metadata = {"name": cluster["metadata"]["name"] + "-scheduler", "namespace": "test"}
        ready = [{"type": kind, "status": "True"} for kind in ("Ready", "ContainersReady")]
        ports = {"tcp-comm": pods.port, "http-dashboard": pods.http_port}
        return {
            "daskclusters": cluster | {"status": {"phase": "Running"}},
            "pods": {"metadata": metadata, "status": {"phase": "Running", "conditions": ready}},
            # A load balancer, since for a ClusterIP the client would look a name up in DNS.
            "services": {
                "metadata": metadata,
                "spec": {
                    "type": "LoadBalancer",
                    "selector": cluster["spec"]["scheduler"]["service"]["selector"],
                    "ports": [{"name": name, "port": port} for name, port in ports.items()],
                },
                "status": {"loadBalancer": {"ingress": [{"ip": "127.0.0.1"}]}},
            },
        }


DISCOVERY = {
    "/version": {"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
    "/api": {"versions": ["v1"]},
    "/api/v1": {
        "resources": [{"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}]
    },
    "/apis": {"groups": []},
}


@pytest.fixture(autouse=True)
def api(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Api)
    server.created = server.deleted = server.pods = server.refusal = None
    server.handle_error = lambda *_: None  # an interrupted client hangs up
    kubeconfig = {
        "current-context": "mock",
        "contexts": [
            {"name": "mock", "context": {"cluster": "mock", "user": "mock", "namespace": "test"}}
        ],
        "clusters": [
            {"name": "mock", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}
        ],
        "users": [{"name": "mock", "user": {"token": "mock"}}],
    }
    (tmp_path / "kubeconfig").write_text(yaml.safe_dump(kubeconfig))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield server
    server.shutdown()
    server.server_close()


def test_the_cluster_manifest_is_created_used_and_deleted(api, pods, tmp_path):
    flags = ["--cluster", CONFIGS / CLUSTER, "--workers", 1]
    # The operator takes longer than dask-kubernetes' own limit, which --wait must replace.
    impatient = {"DASK_KUBERNETES__RESOURCE_TIMEOUT": "0"}
    with running(summarize_command(*flags), tmp_path, **impatient) as command:
        until(lambda: api.created or command.process.poll() is not None)
        assert api.created, command.output
        name, spec = api.created["metadata"]["name"], api.created["spec"]
        assert re.fullmatch(r"dcoreset-\w{6}", name)
        assert spec["worker"]["replicas"] == 1
        assert_service_finds_scheduler(name, spec)
        pods.run_cluster(name, spec)
        api.pods = pods
        assert "Warning" not in command.finish()
    assert api.deleted == name
    assert_same_as_in_this_process(tmp_path)


def test_ctrl_c_before_the_scheduler_is_up_deletes_the_cluster(api, tmp_path):
    write_table(tmp_path)
    with running(summarize_command("--cluster", CONFIGS / CLUSTER), tmp_path) as command:
        until(lambda: api.created)
        command.signal_group()
        command.finish(130)
    assert api.deleted == api.created["metadata"]["name"]


def test_a_scheduler_that_never_starts_is_given_up_and_leaves_nothing(api, capfd):
    with (
        pytest.raises(TimeoutError, match="did not start. Check that the Dask operator runs"),
        connect(cluster=str(CONFIGS / CLUSTER), wait=1),
    ):
        pass
    assert "Traceback" not in capfd.readouterr().err
    assert api.deleted == (api.created and api.created["metadata"]["name"])


def test_a_refusal_by_the_api_server_is_reported(api, tmp_path):
    write_table(tmp_path)
    api.refusal = "exceeded quota"
    with running(summarize_command("--cluster", CONFIGS / CLUSTER), tmp_path) as command:
        assert "exceeded quota" in command.finish(2)


def test_memory_limit_points_to_the_manifest():
    with (
        pytest.raises(ValueError, match=f"Set the worker's resources in .*{CLUSTER}"),
        connect(cluster=str(CONFIGS / CLUSTER), memory_limit="2GB"),
    ):
        pass
