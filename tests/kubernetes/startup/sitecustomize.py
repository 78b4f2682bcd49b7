"""Gives each Python that `control_plane.py` leads to what a Pod would find around it.

The names of services resolve where TEST_HOSTS names the file in which `node.py` lists them. No name
ever reaches a real DNS server. The service account's files are in the folder TEST_ACCOUNT.
"""

import json
import os
import socket

ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
real_getaddrinfo, real_expanduser = socket.getaddrinfo, os.path.expanduser


def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
    hosts = {"localhost": "127.0.0.1"}
    if "TEST_HOSTS" in os.environ:
        with open(os.environ["TEST_HOSTS"]) as file:  # noqa: PTH123
            hosts |= json.load(file)
    if isinstance(host, bytes):
        host = host.decode()
    if host:
        host = hosts.get(host.removesuffix(".svc.cluster.local"), host)
    return real_getaddrinfo(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)


def expanduser(path):
    """Mounting the account at its fixed path would need root, but kr8s passes that through here."""
    return os.environ.get("TEST_ACCOUNT", "") if path == ACCOUNT else real_expanduser(path)


socket.getaddrinfo, os.path.expanduser = getaddrinfo, expanduser
