"""Runs a command beside a Kubernetes on loopback, and stops that when the command ends:

    python tests/kubernetes/control_plane.py pytest tests/kubernetes

The control plane and the Dask operator are the real programs, and `node.py` stands in for a node.
It needs Linux, but not root, and the programs of conda-forge's etcd, kubernetes-server and
kubernetes-client on the PATH. `.ci/run kubernetes` installs them and runs the line above.
All state lives in a temporary folder, so no cluster that kubectl knows is used or touched.
"""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import yaml

HERE = Path(__file__).parent.resolve()
PROGRAMS = ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl"]
CONTROLLERS = "deployment,replicaset,garbagecollector,namespace,serviceaccount,resourcequota"
SECONDS_TO_START = 180


def kubectl(*arguments, stdin=None):
    command = ["kubectl", *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"{' '.join(command)} failed: {done.stderr}")
    return done.stdout


def write_kubeconfig(path, token, namespace="default"):
    """Write a file that leads to this control plane as the holder of `token`."""
    server = f"https://127.0.0.1:{os.environ['KUBERNETES_SERVICE_PORT']}"
    certificate = str(Path(os.environ["DCORESET_TEST_KUBERNETES"], "tls.crt"))
    entries = {
        "cluster": {"server": server, "certificate-authority": certificate},
        "user": {"token": token},
        "context": {"cluster": "test", "user": "test", "namespace": namespace},
    }
    config = {f"{kind}s": [{"name": "test", kind: entry}] for kind, entry in entries.items()}
    path.write_text(yaml.safe_dump(config | {"current-context": "test"}))
    return str(path)


class ControlPlane:
    """Starts the programs in `state`, to be stopped in reverse order when `stack` closes."""

    def __init__(self, stack, state):
        self.stack, self.state, self.running = stack, state, {}

    def run(self, name, *arguments, **env):
        with (self.state / f"{name}.log").open("w") as log:
            self.running[name] = subprocess.Popen(
                arguments,
                cwd=self.state,
                env=os.environ | env,
                stdout=log,
                stderr=log,
                start_new_session=True,  # out of Ctrl-C's reach, so that they stop in order
            )
        self.stack.callback(stop, self.running[name])

    def wait_for(self, *arguments):
        """Repeat a command of kubectl until it succeeds."""
        deadline = time.monotonic() + SECONDS_TO_START
        while True:
            for name, process in self.running.items():
                if process.poll() is not None:
                    sys.exit(f"{name} ended:\n{(self.state / f'{name}.log').read_text()[-3000:]}")
            try:
                return kubectl(*arguments)
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)

    def start_api_server(self):
        with ExitStack() as held:
            servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
            port, etcd_port, peer_port = (server.getsockname()[1] for server in servers)
        os.environ.update(KUBERNETES_SERVICE_HOST="127.0.0.1", KUBERNETES_SERVICE_PORT=str(port))
        subprocess.run(
            [
                *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "1"),
                *("-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"),
                *("-keyout", self.state / "tls.key", "-out", self.state / "tls.crt"),
            ],
            check=True,
            capture_output=True,
        )
        token = secrets.token_hex()
        (self.state / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        os.environ["KUBECONFIG"] = write_kubeconfig(self.state / "admin.kubeconfig", token)
        # What the accounts in kubernetes-role.yaml ask for is noted, to compare it with their role.
        rule = {"level": "Metadata", "userGroups": ["system:serviceaccounts"]}
        policy = {"apiVersion": "audit.k8s.io/v1", "kind": "Policy", "rules": [rule]}
        (self.state / "audit.yaml").write_text(yaml.safe_dump(policy))

        etcd, peer = f"http://127.0.0.1:{etcd_port}", f"http://127.0.0.1:{peer_port}"
        self.run(
            *("etcd", "etcd", "--data-dir=etcd", f"--initial-cluster=default={peer}"),
            *(f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
        )
        self.run(
            *("api-server", "kube-apiserver", f"--etcd-servers={etcd}", f"--secure-port={port}"),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1"),
            *("--tls-cert-file=tls.crt", "--tls-private-key-file=tls.key"),
            *("--token-auth-file=tokens.csv", "--anonymous-auth=false"),
            *("--authorization-mode=RBAC", "--service-account-issuer=https://127.0.0.1"),
            *("--service-account-key-file=tls.key", "--service-account-signing-key-file=tls.key"),
            *("--audit-policy-file=audit.yaml", "--audit-log-path=audit.jsonl"),
            "--service-cluster-ip-range=127.99.0.0/16",
            "--endpoint-reconciler-type=none",  # it would refuse an address on loopback
            "--kubelet-preferred-address-types=InternalIP",
            # The controllers that would lift these taints and finalizers do not run.
            "--disable-admission-plugins=TaintNodesByCondition,StorageObjectInUseProtection",
        )
        self.wait_for("get", "--raw=/readyz")

    def start_controllers(self):
        alone = [f"--kubeconfig={os.environ['KUBECONFIG']}", "--leader-elect=false"]
        alone += ["--secure-port=0", "--bind-address=127.0.0.1"]
        self.run("controllers", "kube-controller-manager", f"--controllers={CONTROLLERS}", *alone)
        self.run("scheduler", "kube-scheduler", *alone)
        self.run("node", sys.executable, HERE / "node.py")
        self.wait_for("get", "serviceaccount/default", "node/loopback")

    def install_operator(self):
        """Install what the operator's Helm chart would, from the package's copy of that chart."""
        chart = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator"
        kubectl("create", "-f", chart / "crds")
        kubectl("wait", "--for=condition=established", "crd", "--all")
        template = (chart / "templates/clusterrole.yaml").read_text()
        role = yaml.safe_load(template[template.index("rules:") : template.rindex("{{")])
        role |= {"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole"}
        role["metadata"] = {"name": "operator"}
        kubectl("create", "-f", "-", stdin=yaml.safe_dump(role))
        kubectl("create", "serviceaccount", "operator")
        binding = ["--clusterrole=operator", "--serviceaccount=default:operator"]
        kubectl("create", "clusterrolebinding", "operator", *binding)

    def start_operator(self):
        token = kubectl("create", "token", "operator", "--duration=24h").strip()
        self.run(
            *("operator", sys.executable, "-m", "kopf", "run", "--all-namespaces", "--standalone"),
            "--module=dask_kubernetes.operator.controller",
            KUBECONFIG=write_kubeconfig(self.state / "operator.kubeconfig", token),
            TEST_HOSTS=str(self.state / "hosts.json"),
        )


def stop(process):
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def main(command):
    if not command:
        sys.exit(__doc__)
    if missing := [name for name in [*PROGRAMS, "openssl"] if not shutil.which(name)]:
        sys.exit(f"Not on the PATH: {', '.join(missing)}. Run `.ci/run kubernetes` instead.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        state = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kubernetes-")))
        modules = [str(HERE / "startup"), *filter(None, [os.environ.get("PYTHONPATH")])]
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            del os.environ[name]
        os.environ.update(
            DCORESET_TEST_KUBERNETES=str(state),
            KUBECACHEDIR=str(state / "cache"),
            PYTHONPATH=os.pathsep.join(modules),
        )
        # Without that module, the names of services would be sent to this machine's DNS server.
        subprocess.run([sys.executable, "-c", "from sitecustomize import ACCOUNT"], check=True)
        plane = ControlPlane(stack, state)
        plane.start_api_server()
        plane.install_operator()  # before the garbage collector, which is slow to learn new kinds
        plane.start_controllers()
        plane.start_operator()
        return subprocess.call(command)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
