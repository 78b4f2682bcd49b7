"""Watching the Pods of a DaskCluster, to say which of them cannot start or have died, and why."""

import re
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, cast

from dcoreset._clusters.terminal import say

if TYPE_CHECKING:
    from kr8s import Api
    from kr8s.objects import Pod

ADVICE = "Check that the Dask operator runs and the Pods start (kubectl get pods), or raise --wait."
# The operator gives a DaskJob this address, which holds its cluster's name and namespace.
JOBS_SCHEDULER = re.compile(r"tcp://([\w-]+)-scheduler\.([\w-]+)\.svc\.cluster\.local:\d+")
SECONDS_TO_ANSWER = 30
_SECONDS_BETWEEN_LOOKS = 3
_LOG_LINES = 15
_NO_NEWS = (None, "ContainerCreating", "PodInitializing", "CrashLoopBackOff")
_ONLY_IN_EVENTS = ("FailedCreate", "FailedMount", "FailedAttachVolume", "FailedCreatePodSandBox")


def reach_api(namespace: str | None) -> tuple["Api", str]:
    """The API server and the namespace: those of kubectl's context, or else of this Pod."""
    import kr8s

    api = kr8s.api()
    api.timeout = SECONDS_TO_ANSWER
    if not namespace and not api.auth.active_context:  # in any Pod, kr8s would say "default"
        namespace = Path(str(api.auth.server_ca_file)).with_name("namespace").read_text().strip()
    return api, namespace or api.namespace


def report_troubles(stack: ExitStack, cluster: str, namespace: str) -> None:
    """Tell of each trouble as it appears, and look a last time when `stack` closes."""
    watcher, closing = _Watcher(cluster, namespace), threading.Event()

    def watch() -> None:
        is_last = False
        while not is_last:
            is_last = closing.wait(_SECONDS_BETWEEN_LOOKS)
            with suppress(Exception):  # a run needs neither kr8s nor the right to see Pods
                watcher.look()

    def stop() -> None:
        if isinstance(sys.exception(), Exception):  # a death takes a moment to reach the API
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        closing.set()
        thread.join(SECONDS_TO_ANSWER)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    stack.callback(stop)


class _Watcher:
    def __init__(self, cluster: str, namespace: str) -> None:
        self.cluster, self.namespace = cluster, namespace
        self.since = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        self.names: set[str] = set()
        self.told: set[str] = set()

    @cached_property
    def api(self) -> "Api":
        return reach_api(self.namespace)[0]

    def look(self) -> None:
        from kr8s.objects import Event, Pod

        where = {"api": self.api, "namespace": self.namespace}
        found = Pod.list(label_selector=f"dask.org/cluster-name={self.cluster}", **where)
        pods = [pod for pod in found if "deletionTimestamp" not in pod["metadata"]]
        before, self.names = self.names, {pod["metadata"]["name"] for pod in pods}
        for name in before - self.names:
            say(f"Pod {name} has been deleted.")
        for pod in pods:
            self.look_at(cast(Pod, pod))
        for event in map(dict, Event.list(field_selector="type=Warning", raw=True, **where)):
            about, reason = event["involvedObject"], event.get("reason")
            is_ours = about.get("name", "").startswith(f"{self.cluster}-")
            is_recent = (event.get("lastTimestamp") or "") >= self.since
            if is_ours and is_recent and reason in _ONLY_IN_EVENTS:
                self.tell(f"{about['kind']} {about['name']} cannot start", event)

    def look_at(self, pod: "Pod") -> None:
        status = dict(pod.raw).get("status", {})
        if "reason" in status:  # such as Evicted
            self.tell(f"Pod {pod.name} has died", status)
        for condition in status.get("conditions", []):
            if condition.get("reason") == "Unschedulable":
                self.tell(f"Pod {pod.name} cannot start yet", condition)
        for one in status.get("initContainerStatuses", []) + status.get("containerStatuses", []):
            if (waiting := one["state"].get("waiting", {})).get("reason") not in _NO_NEWS:
                self.tell(f"Pod {pod.name} cannot start", waiting)
            end = one["state"].get("terminated") or one.get("lastState", {}).get("terminated")
            if not end or end["exitCode"] == 0:
                continue
            death = f"has died with exit code {end['exitCode']}"
            # Workers tend to die alike, so the log of the first stands for them all.
            if self.tell(f"Pod {pod.name} {death}", end) and self.is_new(f"{one['name']} {death}"):
                previous = "terminated" not in one["state"]
                log = pod.logs(one["name"], previous=previous, tail_lines=20 * _LOG_LINES)
                # The frames of Dask's chained tracebacks would crowd out the first cause.
                lines = [line for line in log if line and not line.startswith("  ")]
                say("\n    ".join(["The end of its log:", *lines[-_LOG_LINES:]]))

    def tell(self, trouble: str, cause: Mapping[str, str]) -> bool:
        """Say it, and return True, unless it has been said for the same reason."""
        notice = f"{trouble} ({cause.get('reason', 'no reason given')})."
        if is_new := self.is_new(notice):
            say(f"{notice} {cause.get('message', '')}".strip())
        return is_new

    def is_new(self, notice: str) -> bool:
        is_new = notice not in self.told
        self.told.add(notice)
        return is_new
