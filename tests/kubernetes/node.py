"""Stands in for a Kubernetes node: each Pod is a process with a loopback address of its own.

Like a kubelet, it starts, probes, restarts and stops Pods, reports their status, and serves their
logs and forwarded ports to the API server. Its one image is this Python, and a claim is the
folder of the volume that it is bound to. It knows only what the tests' manifests use.
"""

import asyncio
import base64
import itertools
import json
import os
import random
import re
import signal
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import aiohttp
import kr8s.asyncio
from aiohttp import web

from dcoreset import __version__

STATE = Path(os.environ["DCORESET_TEST_KUBERNETES"])
IMAGE = f"registry.example.com/dcoreset:{__version__}"
INHERITED = ("PYTHON", "KUBERNETES_SERVICE_", "OPENBLAS_")  # prefixes of variables
SECONDS_BEFORE_RESTART = 10
SUBNET = random.randrange(100, 250)  # so that two checks can run side by side
ADDRESSES = (f"127.{SUBNET}.{n // 250}.{n % 250 + 1}" for n in itertools.count())


async def call(method, path, body=None):
    """Ask the API server. The answer is None for an object that is not there."""
    kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
    content = {"content": json.dumps(body), "headers": {"Content-Type": kind}} if body else {}
    async with api.call_api(method, url=path, raise_for_status=False, **content) as response:
        return None if response.status_code == 404 else response.raise_for_status().json()


class Pod:
    def __init__(self, resource):
        self.metadata, self.spec = resource["metadata"], resource["spec"]
        (self.container,) = self.spec["containers"]
        self.namespace = f"namespaces/{self.metadata['namespace']}"
        self.path = f"{self.namespace}/pods/{self.metadata['name']}"
        self.folder = STATE / "pods" / self.metadata["uid"]
        self.folder.mkdir(parents=True)
        self.address = next(ADDRESSES)
        self.process = self.group = self.status = self.kill_at = self.restart_at = None
        self.ready, self.restarts, self.last_state = False, 0, {}

    def log(self, previous=False):
        restarts = self.restarts - (previous and not self.restart_at)
        return self.folder / f"{restarts}.log"

    async def environment(self):
        """The container's variables. Raises LookupError if a secret is missing."""
        env = {name: value for name, value in os.environ.items() if name.startswith(INHERITED)}
        env |= {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
        env |= dict.fromkeys(["HOME", "TMPDIR", "TEST_ACCOUNT"], str(self.folder))
        env |= {"TEST_HOSTS": str(STATE / "hosts.json"), "AWS_EC2_METADATA_DISABLED": "true"}
        for source in self.container.get("envFrom", []):
            name = source["secretRef"]["name"]
            if not (secret := await call("GET", f"{self.namespace}/secrets/{name}")):
                raise LookupError(f'secret "{name}" not found')
            env |= {key: base64.b64decode(text).decode() for key, text in secret["data"].items()}
        return env | {item["name"]: item["value"] for item in self.container.get("env", [])}

    async def command(self, env):
        """The container's command, with this Pod's address and the folders of its volumes."""
        words = self.container.get("command", []) + self.container.get("args", [])
        words = [re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], word) for word in words]
        words = [re.sub(r"^0\.0\.0\.0$|^(?=:\d+$)", self.address, word) for word in words]
        if words[:2] == ["dask", "worker"]:
            words += ["--host", self.address]
        volumes = {volume["name"]: volume for volume in self.spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            if claim := volumes[mount["name"]].get("persistentVolumeClaim"):
                claims = f"{self.namespace}/persistentvolumeclaims"
                volume = (await call("GET", f"{claims}/{claim['claimName']}"))["spec"]["volumeName"]
                folder = (await call("GET", f"persistentvolumes/{volume}"))["spec"]["hostPath"]
                words = [re.sub(f"^{mount['mountPath']}(?=/)", folder["path"], w) for w in words]
        return words

    async def start(self):
        env = await self.environment()
        account = f"{self.namespace}/serviceaccounts/{self.spec['serviceAccountName']}"
        granted = await call("POST", f"{account}/token", {"spec": {}})
        (self.folder / "token").write_text(granted["status"]["token"])
        (self.folder / "namespace").write_text(self.metadata["namespace"])
        (self.folder / "ca.crt").write_text((STATE / "tls.crt").read_text())
        command = await self.command(env)
        with self.log().open("w") as log:
            self.process = subprocess.Popen(
                command, env=env, cwd=self.folder, stdout=log, stderr=log, start_new_session=True
            )
        self.group = self.process.pid
        (self.folder / "pid").write_text(str(self.process.pid))

    def kill(self):
        if self.group:
            with suppress(ProcessLookupError):
                os.killpg(self.group, signal.SIGKILL)
            self.process.wait()
        self.group, self.ready = None, False

    async def probe(self):
        if not (probe := self.container.get("readinessProbe", {}).get("httpGet")):
            return True
        ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        url = f"http://{self.address}:{ports[probe['port']]}{probe['path']}"
        with suppress(aiohttp.ClientError, TimeoutError):
            async with aiohttp.request("GET", url, timeout=aiohttp.ClientTimeout(1)) as response:
                return response.ok
        return False

    async def keep_running(self):
        """Start or restart the container if that is due. Returns the Pod's phase and its state."""
        if self.container["image"] != IMAGE:
            message = f'Back-off pulling image "{self.container["image"]}"'
            return "Pending", {"waiting": {"reason": "ImagePullBackOff", "message": message}}
        if self.restart_at and time.monotonic() > self.restart_at:
            self.process, self.restart_at, self.restarts = None, None, self.restarts + 1
        if self.process is None:
            try:
                await self.start()
            except LookupError as error:
                cause = {"reason": "CreateContainerConfigError", "message": str(error)}
                return "Pending", {"waiting": cause}
        if (code := self.process.poll()) is None:
            self.ready = self.ready or await self.probe()
            return "Running", {"running": {}}

        end = {"exitCode": 128 - code if code < 0 else code}
        end["reason"] = "Error" if code else "Completed"
        self.kill()  # a container takes its other processes with it
        self.last_state = {"terminated": end}
        if self.spec["restartPolicy"] == "Never":
            return "Failed" if code else "Succeeded", self.last_state
        self.restart_at = self.restart_at or time.monotonic() + SECONDS_BEFORE_RESTART
        return "Running", {"waiting": {"reason": "CrashLoopBackOff"}}

    async def report(self):
        phase, state = await self.keep_running()
        container = {key: self.container[key] for key in ("name", "image")}
        container |= {"state": state, "ready": self.ready, "restartCount": self.restarts}
        container["lastState"] = {} if "terminated" in state else self.last_state
        conditions = [{"type": t, "status": str(self.ready)} for t in ("Ready", "ContainersReady")]
        status = {"phase": phase, "conditions": conditions, "containerStatuses": [container]}
        if status != self.status:
            await call("PATCH", f"{self.path}/status", {"status": status})
            self.status = status

    async def stop(self, grace):
        if self.kill_at is None:
            self.kill_at, self.ready = time.monotonic() + grace, False
            if self.process:
                self.process.terminate()
        if not self.process or self.process.poll() is not None or time.monotonic() > self.kill_at:
            self.kill()
            await call("DELETE", self.path, {"gracePeriodSeconds": 0})


pods = {}  # by their uid


async def tend_pods():
    listed = [one for one in (await call("GET", "pods"))["items"] if "nodeName" in one["spec"]]
    for uid in pods.keys() - {resource["metadata"]["uid"] for resource in listed}:
        pods.pop(uid).kill()
    for resource in listed:
        metadata = resource["metadata"]
        if metadata["uid"] not in pods:
            pods[metadata["uid"]] = Pod(resource)
        if "deletionTimestamp" in metadata:
            await pods[metadata["uid"]].stop(metadata["deletionGracePeriodSeconds"])
        else:
            await pods[metadata["uid"]].report()


async def list_hosts():
    """Name each service: it leads to a Pod that is ready, or else to where nothing listens."""
    hosts = {}
    for service in (await call("GET", "services?labelSelector=dask.org/component"))["items"]:
        metadata, selector = service["metadata"], service["spec"]["selector"]
        name = f"{metadata['name']}.{metadata['namespace']}"
        hosts[name] = service["spec"]["clusterIP"]
        for pod in pods.values():
            is_near = pod.metadata["namespace"] == metadata["namespace"]
            if pod.ready and is_near and selector.items() <= pod.metadata.get("labels", {}).items():
                hosts[name] = pod.address
    (STATE / "hosts.new").write_text(json.dumps(hosts))
    (STATE / "hosts.new").replace(STATE / "hosts.json")


def pod_of(request):
    path = "namespaces/{namespace}/pods/{pod}".format(**request.match_info)
    return next(pod for pod in pods.values() if pod.path == path)


async def serve_log(request):
    lines = pod_of(request).log("previous" in request.query).read_text().splitlines(keepends=True)
    return web.Response(text="".join(lines[-int(request.query.get("tailLines", 0)) :]))


async def forward_port(request):
    """Each message starts with its channel, 0 for data or 1 for errors, and each with the port."""
    port = int(request.query["port"])
    outside = web.WebSocketResponse(protocols=["v4.channel.k8s.io"], max_msg_size=0)
    await outside.prepare(request)
    for channel in (0, 1):
        await outside.send_bytes(bytes([channel]) + port.to_bytes(2, "little"))

    async def answer(reader):
        with suppress(OSError):
            while chunk := await reader.read(2**15):
                await outside.send_bytes(b"\0" + chunk)
        await outside.close()

    with suppress(OSError):
        reader, writer = await asyncio.open_connection(pod_of(request).address, port)
        answering = asyncio.create_task(answer(reader))
        async for message in outside:
            writer.write(message.data[1:])
        answering.cancel()
        writer.close()
    return outside


async def register():
    """Serve what the API server asks of a kubelet, and tell it where."""
    application = web.Application()
    application.router.add_get("/containerLogs/{namespace}/{pod}/{container}", serve_log)
    application.router.add_route("*", "/portForward/{namespace}/{pod}", forward_port)
    runner = web.AppRunner(application)
    await runner.setup()
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(STATE / "tls.crt", STATE / "tls.key")
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    status = {
        "addresses": [{"type": "InternalIP", "address": "127.0.0.1"}],
        "daemonEndpoints": {"kubeletEndpoint": {"Port": runner.addresses[0][1]}},
        "capacity": {"cpu": "32", "memory": "64Gi", "pods": "100"},  # whatever the machine has
    }
    await call("POST", "nodes", {"metadata": {"name": "loopback"}, "status": status})


async def main():
    global api
    api = await kr8s.asyncio.api()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    await list_hosts()
    await register()
    try:
        while True:
            await tend_pods()
            await list_hosts()
            await asyncio.sleep(0.3)
    finally:
        for pod in pods.values():
            pod.kill()


if __name__ == "__main__":
    asyncio.run(main())
