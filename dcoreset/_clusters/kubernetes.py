"""A DaskCluster resource, which the Dask operator turns into pods."""

import asyncio
import copy
import math
import uuid
from contextlib import ExitStack
from typing import Any

from distributed.utils import LoopRunner

from dcoreset._clusters.terminal import say, uninterrupted
from dcoreset._clusters.wait import LONGEST_WAIT, Launch
from dcoreset._clusters.yaml_file import Document
from dcoreset._system.extras import require

_SECONDS_TO_DELETE = 60  # twice the time that Kubernetes gives a pod to stop


def start(stack: ExitStack, document: Document, workers: int | None, wait: float) -> Launch:
    """Create the manifest's cluster in the current context, to be deleted when `stack` closes."""
    operator = require("dask_kubernetes.operator", "kubernetes", "A DaskCluster manifest")
    manifest = _for_one_run(document, workers)
    name, patience = manifest["metadata"]["name"], min(wait, LONGEST_WAIT)

    # KubeCluster waits for its scheduler without a limit, and its blocking constructor leaves
    # nothing to close when interrupted. So make it on a loop of ours, and start it separately.
    async def make() -> Any:
        return operator.KubeCluster(
            custom_cluster_spec=manifest,
            namespace=manifest["metadata"].get("namespace"),
            shutdown_on_close=True,
            resource_timeout=math.ceil(patience) + 1,  # its own limit must not come before ours
            loop=runner.loop,
            asynchronous=True,
            quiet=True,
        )

    async def come_up() -> None:
        await cluster

    with uninterrupted():
        runner = LoopRunner()
        runner.start()
        stack.callback(runner.stop)
        cluster = runner.run_sync(make)
        starting = asyncio.run_coroutine_threadsafe(come_up(), runner.loop.asyncio_loop)
        stack.callback(runner.run_sync, _delete, cluster)
        stack.callback(starting.cancel)
    say(f"Creating DaskCluster {name}, and waiting up to {wait:g} s for its scheduler.")
    advice = (
        "Check that the Dask operator runs, and that the pods can pull their image, mount "
        "their volumes and start (kubectl get events, kubectl logs), or raise --wait."
    )
    try:
        starting.result(timeout=patience)
    except TimeoutError:
        raise TimeoutError(f"The scheduler of DaskCluster {name} did not start. {advice}") from None
    except Exception as error:  # of kr8s, httpx or dask-kubernetes, with no common base
        raise OSError(
            f"Cannot create DaskCluster {name} ({str(error) or type(error).__name__}). Check that "
            "kubectl get daskclusters works in the current context."
        ) from error
    return Launch(cluster.scheduler_address, manifest["spec"]["worker"]["replicas"], advice)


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
    service = manifest["spec"]["scheduler"]["service"]
    service.setdefault("selector", {}).update(
        {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}
    )
    group = manifest["spec"]["worker"]
    group["replicas"] = workers or group.get("replicas") or 1
    return manifest


async def _delete(cluster: Any) -> None:
    if not any("Creating" in line for _, line in cluster._cluster_manager_logs):
        cluster.shutdown_on_close = False  # the API server was never reached
    try:
        await asyncio.wait_for(cluster.close(), _SECONDS_TO_DELETE)
    except Exception as error:  # must not hide the result, or the error that brought us here
        say(
            f"DaskCluster {cluster.name} may still exist ({str(error) or type(error).__name__}). "
            f"Remove it with kubectl delete daskcluster {cluster.name} -n {cluster.namespace}."
        )
