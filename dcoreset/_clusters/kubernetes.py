"""A DaskCluster resource, which the Dask operator turns into Pods.

Dask's KubeCluster is not used, since it waits for the cluster's phase. The operator can leave that
at Pending although the scheduler is up.
"""

import asyncio
import copy
import time
import uuid
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

import dask

from dcoreset._clusters import pods
from dcoreset._clusters.terminal import say, uninterrupted
from dcoreset._clusters.wait import LONGEST_WAIT, Launch, find_scheduler
from dcoreset._clusters.yaml_file import Document

if TYPE_CHECKING:
    from kr8s.objects import APIObject

_SECONDS_BETWEEN_POLLS = 0.5


def start(stack: ExitStack, document: Document, workers: int | None, wait: float) -> Launch:
    """Create the manifest's cluster in the current context, to be deleted when `stack` closes."""
    deadline = time.monotonic() + wait
    manifest = _for_one_run(document, workers)
    name = manifest["metadata"]["name"]
    try:
        cluster = _create(stack, manifest)
        pods.report_troubles(stack, name, str(cluster.namespace))
        say(f"Created DaskCluster {name}. Waiting up to {wait:g} s for its scheduler.")
        while not (address := _scheduler_address(cluster)) and time.monotonic() < deadline:
            time.sleep(_SECONDS_BETWEEN_POLLS)
    except Exception as error:  # of kr8s, httpx or dask-kubernetes, with no common base
        raise OSError(
            f"Cannot start cluster {name} ({str(error) or type(error).__name__}). Check kubectl's "
            "context, that it has the Dask operator, and the rights in kubernetes-role.yaml."
        ) from error
    if address is None:
        raise TimeoutError(f"The scheduler of DaskCluster {name} did not start. {pods.ADVICE}")
    find_scheduler(address, deadline)  # a service takes a moment to route to a Pod that is ready
    return Launch(address, manifest["spec"]["worker"]["replicas"], pods.ADVICE)


def _for_one_run(document: Document, workers: int | None) -> dict[str, Any]:
    """The manifest under a fresh name, so that no run takes over or deletes another's cluster."""
    from dask_kubernetes.constants import MAX_CLUSTER_NAME_LEN, VALID_CLUSTER_NAME

    manifest: dict[str, Any] = copy.deepcopy(document.content)
    suffix = f"-{uuid.uuid4().hex[:6]}"
    name = manifest["metadata"]["name"][: MAX_CLUSTER_NAME_LEN - len(suffix)] + suffix
    if not VALID_CLUSTER_NAME.match(name):
        raise document.error(
            ("metadata", "name"), "the name may hold only lower-case letters, digits and hyphens."
        )
    manifest["metadata"]["name"] = name
    scheduler, group = manifest["spec"]["scheduler"], manifest["spec"]["worker"]
    group["replicas"] = workers or group.get("replicas") or 1
    scheduler["service"].setdefault("selector", {}).update(
        {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}
    )
    timeouts = {
        "NO_WORKERS": dask.config.get("distributed.scheduler.no-workers-timeout"),
        "IDLE": LONGEST_WAIT,  # the operator gives a scheduler that has none five minutes
    }
    for container in scheduler["spec"]["containers"]:
        for kind, seconds in timeouts.items():
            key = f"DASK_DISTRIBUTED__SCHEDULER__{kind}_TIMEOUT"
            if all(given["name"] != key for given in container.setdefault("env", [])):
                container["env"].append({"name": key, "value": str(seconds)})
    return manifest


def _create(stack: ExitStack, manifest: dict[str, Any]) -> "APIObject":
    from kr8s import ServerError
    from kr8s.objects import new_class

    api, namespace = pods.reach_api(manifest["metadata"].get("namespace"))
    cluster = new_class("DaskCluster", manifest["apiVersion"])(manifest, namespace, api)
    with uninterrupted():
        undo = stack.enter_context(ExitStack())
        undo.callback(_delete, cluster)  # first, as the answer may be all that gets lost
        try:
            cluster.create()
        except ServerError as error:
            if error.response is not None and error.response.is_client_error:
                undo.pop_all()
            raise
    return cluster


def _scheduler_address(cluster: "APIObject") -> str | None:
    """The address, if the scheduler's Pod and service are ready. From outside, it is forwarded."""
    from dask_kubernetes.operator.networking import get_external_address_for_scheduler_service
    from kr8s import NotFoundError
    from kr8s.objects import Service

    service = Service(f"{cluster.name}-scheduler", cluster.namespace, cluster.api)
    with suppress(NotFoundError, KeyError):  # a load balancer has no `ingress` at first
        if service.ready():  # type: ignore[no-untyped-call]
            in_a_pod = not cluster.api.auth.active_context  # only there is DNS worth a wait
            finding = get_external_address_for_scheduler_service(
                service,
                port_forward_cluster_ip=dask.config.get("kubernetes.port-forward-cluster-ip"),
                service_name_resolution_retries=20 if in_a_pod else 1,
            )
            return str(asyncio.run(finding))
    return None


def _delete(cluster: "APIObject") -> None:
    from kr8s import NotFoundError
    from kr8s.objects import new_class

    try:
        with suppress(NotFoundError):
            cluster.delete()
    except Exception as error:  # must not hide the result, or the error that brought us here
        say(
            f"DaskCluster {cluster.name} may still exist ({str(error) or type(error).__name__}). "
            f"Remove it with kubectl delete daskcluster {cluster.name} -n {cluster.namespace}."
        )
        return
    # A worker group that the operator has only just made does not yet go with its cluster.
    with suppress(Exception):
        deadline = time.monotonic() + pods.SECONDS_TO_ANSWER
        while cluster.exists() and time.monotonic() < deadline:
            time.sleep(_SECONDS_BETWEEN_POLLS)
        group = new_class("DaskWorkerGroup", cluster.version)
        group(f"{cluster.name}-default", cluster.namespace, cluster.api).delete()
