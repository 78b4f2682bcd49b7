"""A cluster file: Dask configuration, with or without `jobqueue:`, or a DaskCluster manifest."""

import inspect
import itertools
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import dask
import yaml
from dask.utils import parse_bytes
from distributed import Scheduler

from dcoreset._clusters.terminal import uninterrupted
from dcoreset._clusters.yaml_file import Document, Schema, read_yaml
from dcoreset._system.extras import require

_LEAST_MEMORY = 200 * 10**6  # Python, Dask and SciPy alone take about half of this
_COUNT = {"type": ["integer", "null"], "minimum": 1}
_RENAMED = {"type": ["array", "object", "null"]}
_TEXTS = {"type": "array", "items": {"type": "string"}}
# The settings of dask-jobqueue whose type does not show in their default.
_JOB_SETTINGS: dict[str, Schema] = {
    **dict.fromkeys(["cores", "processes", "job-cpu", "ncpus", "mem"], _COUNT),
    **dict.fromkeys(["extra", "env-extra", "job-extra"], _RENAMED),
    "death-timeout": {"type": ["number", "string", "null"]},
    "worker-extra-args": {"type": "array", "items": {"type": ["string", "number"]}},
}


@dataclass(frozen=True)
class ClusterFile:
    """A file that has passed its checks, and the kind of cluster that it describes."""

    kind: Literal["local", "jobqueue", "kubernetes"]
    document: Document

    @property
    def dask_config(self) -> dict[str, object]:
        """The sections of Dask's current configuration that the file changes, as changed."""
        if self.kind == "kubernetes":
            return {}
        merged = dask.config.merge(dask.config.config, self.document.content)
        return {
            key: merged[dask.config.canonical_name(key, merged)] for key in self.document.content
        }


def read_cluster_file(name: str) -> ClusterFile:
    """Read and check a cluster file. Dask itself would ignore a key that it does not know."""
    path = Path(name).expanduser()
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(
            f"There is no cluster file {name!r}. --cluster takes a YAML file, like those in "
            "dcoreset's cluster_configs folder."
        )
    document = read_yaml(path)
    if not isinstance(document.content, dict) or not document.content:
        raise document.error(
            (), "expected Dask configuration or a DaskCluster manifest, but found no 'key: value'."
        )
    if document.content.keys() & {"apiVersion", "kind", "spec"}:
        _check_manifest(document)
        return ClusterFile("kubernetes", document)
    if "dcoreset" in document.content:
        raise document.error(
            ("dcoreset",),
            "dcoreset's own settings change the result, which must not depend on the cluster. "
            "Move this section to a file in ~/.config/dask.",
        )
    document.check(_config_schema("jobqueue" in document.content), dask_config=True)
    _check_tls_files(document)
    if "jobqueue" not in document.content:
        return ClusterFile("local", document)
    if len(queues := list(document.content["jobqueue"])) != 1:
        raise document.error(
            ("jobqueue",), f"jobqueue must hold one section, such as slurm or pbs, not {queues}."
        )
    return ClusterFile("jobqueue", document)


def parse_memory(size: str) -> int:
    """The bytes in a size such as "2GB". An error's message continues the setting's name."""
    try:
        n_bytes = parse_bytes(size) if any(map(str.isdigit, size)) else 0
    except (ValueError, OverflowError):
        n_bytes = 0
    if n_bytes < _LEAST_MEMORY:
        raise ValueError(f"must be a size of at least 200MB, such as 2GB, but is {size!r}.")
    return n_bytes


def import_jobqueue() -> ModuleType:
    """Import dask-jobqueue, but keep our SIGINT handler: its own exits with status 0."""
    with uninterrupted():
        return require("dask_jobqueue", "jobqueue", "A cluster file with a jobqueue section")


def _packaged_yaml(package: str, name: str) -> Any:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # a CRD has 5,000 lines
    return yaml.load(files(package).joinpath(name).read_bytes(), loader)


def _config_schema(with_jobqueue: bool) -> Schema:
    return {
        "properties": {
            **_packaged_yaml("dask", "dask-schema.yaml")["properties"],
            **_packaged_yaml("distributed", "distributed-schema.yaml")["properties"],
            "logging": {"type": "object"},
            "jobqueue": _jobqueue_schema() if with_jobqueue else {},
        }
    }


def _jobqueue_schema() -> Schema:
    """dask-jobqueue ships no schema, so make one from its defaults."""
    import_jobqueue()
    options = inspect.signature(Scheduler).parameters.keys() - {"kwargs"}
    special = _JOB_SETTINGS | {
        "scheduler-options": _section({name.replace("_", "-"): {} for name in options})
    }
    queues = _packaged_yaml("dask_jobqueue", "jobqueue.yaml")["jobqueue"]
    return _section(
        {
            queue: _section({key: special.get(key) or _like(v) for key, v in defaults.items()})
            for queue, defaults in queues.items()
            if queue != "local"  # dask-jobqueue's own test double
        }
    )


def _section(properties: dict[str, Schema]) -> Schema:
    return {"type": "object", "properties": properties}


def _like(default: object) -> Schema:
    if isinstance(default, list):
        return _TEXTS
    if isinstance(default, dict | bool):
        return {"type": "object" if isinstance(default, dict) else "boolean"}
    return {"type": ["string", "null"]}


def _check_tls_files(document: Document) -> None:
    """Python's ssl module would not say which file it cannot find."""
    roles = itertools.product(("scheduler", "worker", "client"), ("cert", "key"))
    for setting in [("ca-file",), *roles]:
        keys = ("distributed", "comm", "tls", *setting)
        name = dask.config.get(".".join(keys), None, config=document.content)
        if name and "\n" not in name and not Path(name).is_file():  # lines are the PEM itself
            raise document.error(keys, f"there is no file {name!r}. Give its absolute path.")


def _check_manifest(document: Document) -> None:
    if document.content.get("kind") == "DaskJob":
        raise document.error(
            ("kind",),
            f"a DaskJob runs dcoreset itself: start it with kubectl apply -f {document.path}. "
            "--cluster takes a DaskCluster.",
        )
    require("dask_kubernetes", "kubernetes", "A DaskCluster manifest")
    crd = _packaged_yaml(
        "dask_kubernetes", "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    )["spec"]
    version = crd["versions"][0]
    metadata = {
        "type": "object",
        "required": ["name"],
        "properties": {
            "name": {"type": "string"},
            "namespace": {"type": "string"},
            "labels": {"type": "object"},
            "annotations": {"type": "object"},
        },
    }
    document.check(
        {
            "required": ["apiVersion", "kind", "metadata", "spec"],
            "properties": {
                "apiVersion": {"enum": [f"{crd['group']}/{version['name']}"]},
                "kind": {"enum": ["DaskCluster"]},
                "metadata": metadata,
                "spec": version["schema"]["openAPIV3Schema"]["properties"]["spec"],
            },
        }
    )
