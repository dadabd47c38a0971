"""Starts a collector that asks for HTTP tokens, and prints the status that each token on standard input gets.

A collector asks only when it listens beyond loopback. So that it is still out of everyone's reach, this runs in a
network namespace of its own, where loopback is the only interface that is up.
"""

import fcntl
import http.client
import json
import socket
import struct
import subprocess
import sys
from urllib.parse import urlsplit

SIOCGIFFLAGS = 0x8913
SIOCSIFFLAGS = 0x8914
IFF_UP = 1


def status_for(port, token):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("GET", "/api/v1/hosts", headers={"Authorization": f"Bearer {token}"})
    return connection.getresponse().status


with socket.socket() as control:
    flags = fcntl.ioctl(control, SIOCGIFFLAGS, struct.pack("16s24x", b"lo"))
    assert not struct.unpack("16xH22x", flags)[0] & IFF_UP, "run this in a new network namespace"
    fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
command = [sys.executable, "-m", "idlecast.cli", "collector", "--http-host", "0.0.0.0", *sys.argv[1:]]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as collector:
    try:
        url = next(line.split()[1] for line in collector.stdout if line.startswith("Dashboard"))
        print(json.dumps([status_for(urlsplit(url).port, token) for token in sys.stdin.read().split()]))
    finally:
        collector.terminate()
