"""The upstream of a benchmark: `danestub staple` before an Unbound that holds signed zones.

All of it listens on 127.0.0.1, lives in a temporary folder and ends with the run.
"""
import collections
import random
import re
import socket
import subprocess
import tempfile
import time
from pathlib import Path

HOST = "dns.resolver.example"
RSA, P256, UNSIGNED = "RSASHA256", "ECDSAP256SHA256", None
# Each zone's algorithm and records. The real root and most zones below it have these kinds of key.
# Unbound renames a wildcard's own NSEC record when it serves a zone, so the name `a` gives it another.
ZONES = {".": (RSA, ""), "example.": (P256, ""), "resolver.example.": (P256, ""),
         "unsigned.example.": (UNSIGNED, "* A 127.0.0.80"), "signed.example.": (P256, "* A 127.0.0.80\na A 127.0.0.80"),
         "optout.example.": (P256, "")}
# Below the kernel's ephemeral range, so that no outgoing connection takes one first.
PORTS = iter(random.sample(range(10000, 30000), 20000))


def free_port():
    for port in PORTS:
        try:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port))
            return port
        except OSError:
            continue


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def answer_seconds(port, name, timeout=0.25):
    """How long a good answer for `name` took, or None if none came."""
    labels = b"".join(b"%c%s" % (len(label), label) for label in name.encode().split(b"."))
    query = b"\0\1\1\0\0\1\0\0\0\0\0\0%s\0\0\1\0\1" % labels
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(timeout)
        client.connect(("127.0.0.1", port))
        began = time.perf_counter()
        try:
            client.send(query)
            reply = client.recv(512)
        except OSError:
            return None
        return time.perf_counter() - began if reply[3] & 15 == 0 else None


class Process:
    """A child that is ready when this returns, with what the kernel knows of it."""

    def __init__(self, command, log, ready):
        began = time.monotonic()
        with open(log, "ab") as output:
            self.child = subprocess.Popen([str(word) for word in command], stdin=subprocess.DEVNULL,
                                          stdout=output, stderr=output)
        while not ready():
            if self.child.poll() is not None or time.monotonic() > began + 10:
                self.stop()
                raise SystemExit(f"{command} did not start: {log.read_text()[-400:]}")
            time.sleep(0.0005)
        self.start_seconds = time.monotonic() - began

    def threads(self):
        return Path(f"/proc/{self.child.pid}/task").iterdir()

    def cpu_seconds(self):
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in self.threads()) / 1e9

    def wake_ups(self):
        """For each thread, since one may end between two counts."""
        return collections.Counter({thread.name: int((thread / "schedstat").read_text().split()[2])
                                    for thread in self.threads()})

    def mib(self, field):
        """`RssAnon` is the memory that the kernel cannot drop, as it can the program's text."""
        return int(re.search(field + r":\s*(\d+)", Path(f"/proc/{self.child.pid}/status").read_text())[1]) / 1024

    def stop(self):
        self.child.kill()
        self.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class World:
    """The zones, the resolver that holds them and the stapler. Forwarders reach it at `address` and `port`."""

    def __init__(self, danestub, zones=()):
        self.zones, self.address, self.stapler = ZONES | dict(zones), "127.0.0.1", None
        self.danestub, self.temporary = danestub, tempfile.TemporaryDirectory(prefix="bench")
        self.folder, self.backend, self.port = Path(self.temporary.name), free_port(), free_port()
        self.ca_file, self.anchor_file = self.folder / "ca.pem", self.folder / "root.ds"
        self.running = []

    def __enter__(self):
        self.issue_certificate()
        self.sign_zones()
        self.start_resolver("backend", self.backend)
        self.start_stapler()
        return self

    def __exit__(self, *_):
        for process in self.running:
            process.stop()
        self.temporary.cleanup()

    def run(self, *command):
        return subprocess.run([str(word) for word in command], cwd=self.folder, check=True, text=True,
                              capture_output=True).stdout.strip()

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def names(self, prefix, count, domain="load.example"):
        return self.write(f"{prefix}.names", "".join(f"{prefix}{index}.{domain} A\n" for index in range(count)))

    def compile(self, name, *libraries):
        self.run("cc", "-O2", "-o", name, Path(__file__).resolve().with_name(f"{name}.c"), *libraries)
        return self.folder / name

    def issue_certificate(self):
        """The peers need a certificate authority. danestub goes by the chain alone."""
        new = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2".split()
        self.run(*new, "-subj", "/CN=Bench CA", "-keyout", "ca.key", "-out", "ca.pem")
        self.run(*new, "-subj", f"/CN={HOST}", "-keyout", "key.pem", "-out", "cert.pem", "-CA", "ca.pem",
                 "-CAkey", "ca.key", "-addext", f"subjectAltName=DNS:{HOST}", "-addext", "basicConstraints=CA:FALSE")

    def sign_zones(self):
        """From the bottom up, since a parent holds its children's DS records."""
        extra = dict.fromkeys(self.zones, "")
        extra["resolver.example."] = self.run(self.danestub, "tlsa", "generate", "--cert", "cert.pem", "--name", HOST)
        for origin in sorted(self.zones, key=len, reverse=True):
            algorithm, records = self.zones[origin]
            zone = self.write(f"{origin}zone", f"$ORIGIN {origin}\n$TTL 3600\n@ SOA ns. admin. 1 3600 600 86400 300\n"
                                               f"@ NS ns.\n{records}\n{extra[origin]}\n")
            ds = self.sign(origin, zone, algorithm) if algorithm else ""
            if origin == ".":
                self.anchor_file.write_text(ds)
            else:
                extra[origin.split(".", 1)[1] or "."] += f"\n{origin} NS ns.\n{ds}"

    def sign(self, origin, zone, algorithm):
        """Returns the zone's DS record."""
        keys = [self.run("ldns-keygen", "-a", algorithm, "-b", 2048, *role, origin) for role in (["-k"], [])]
        denial = ["-n", "-p", "-t", 0] if origin.startswith("optout.") else []
        self.run("ldns-signzone", *denial, "-i", int(time.time()) - 3600, "-o", origin, "-f", zone, zone, *keys)
        return self.run("ldns-key2ds", "-n", "-2", f"{keys[0]}.key") + "\n"

    def start_resolver(self, name, port, settings=""):
        """An Unbound that answers from the zones' files."""
        zones = "".join(f'auth-zone:\n name: "{origin}"\n zonefile: "{self.folder}/{origin}zone"\n'
                        " for-downstream: no\n for-upstream: yes\n" for origin in self.zones)
        config = self.write(f"{name}.conf", f"""server:
            interface: 127.0.0.1@{port}
            outgoing-interface: 127.0.0.1
            do-ip6: no
            incoming-num-tcp: 100
            username: ""
            chroot: ""
            pidfile: ""
            use-syslog: no
            module-config: iterator
            qname-minimisation: no
            local-zone: "load.example." redirect
            local-data: "load.example. 3600 A 127.0.0.80"
            {settings}
            {zones}""")
        self.running.append(Process(["unbound", "-d", "-c", config], self.folder / f"{name}.log",
                                    lambda: accepts(port)))

    def start_stapler(self):
        """Also restarts it, which drops every connection."""
        if self.stapler:
            self.stapler.stop()
        command = [self.danestub, "staple", "--listen", f"127.0.0.1:{self.port}", "--name", HOST,
                   "--cert", self.folder / "cert.pem", "--key", self.folder / "key.pem",
                   "--anchor", self.anchor_file, "--backend", f"127.0.0.1:{self.backend}"]
        self.stapler = Process(command, self.folder / "stapler.log", lambda: accepts(self.port))
        self.running.append(self.stapler)


class Load:
    """One run of dnsperf against `process`."""

    def __init__(self, process, port, names, seconds, outstanding, *flags):
        before = process.cpu_seconds()
        command = ["dnsperf", "-s", "127.0.0.1", "-p", port, "-d", names, "-l", seconds, "-t", 1, "-q", outstanding,
                   "-e", *flags]
        report = subprocess.run([str(word) for word in command], text=True, capture_output=True, check=True).stdout

        def number(label):
            found = re.search(label + r":?\s+([\d.]+)", report)
            return float(found[1]) if found else 0

        self.answered, self.sent = int(number("NOERROR")), int(number("Queries sent"))
        if not self.answered:
            raise SystemExit(f"nothing was answered:\n{report[-600:]}")
        self.cpu_us = (process.cpu_seconds() - before) / self.answered * 1e6
        self.rate = self.answered / number(r"Run time \(s\)")
