"""A distant upstream on one machine: a tun device that delays every packet, TCP's handshake included."""
import collections
import fcntl
import os
import select
import struct
import subprocess
import sys
import threading
import time

NEAR, FAR = "192.0.2.1", "192.0.2.2"
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def enter_namespace():
    """Runs this script again in a network namespace of its own, which has no way out."""
    if os.environ.get("BENCH_NAMESPACE") != str(os.getpid()):
        os.execvpe("unshare", ["unshare", "--net", *sys.argv], os.environ | {"BENCH_NAMESPACE": str(os.getpid())})


def lay(round_trip):
    """From now on, a server that listens on NEAR is `round_trip` seconds away at FAR."""
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", b"line", IFF_TUN | IFF_NO_PI))
    for command in ("link set lo up", f"address add {NEAR} peer {FAR} dev line", "link set line up"):
        subprocess.run(["ip", *command.split()], check=True)
    threading.Thread(target=reflect, args=(device, round_trip / 2), daemon=True).start()


def reflect(device, delay):
    """Swapping a packet's addresses leaves its checksums right."""
    under_way = collections.deque()
    while True:
        patience = max(under_way[0][0] - time.monotonic(), 0) if under_way else None
        if select.select([device], [], [], patience)[0]:
            packet = os.read(device, 2048)
            if packet[0] >> 4 == 4:
                source, destination = packet[12:16], packet[16:20]
                under_way.append((time.monotonic() + delay, packet[:12] + destination + source + packet[20:]))
        while under_way and under_way[0][0] <= time.monotonic():
            os.write(device, under_way.popleft()[1])
