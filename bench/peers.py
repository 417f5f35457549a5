"""How each forwarder is started: one function a peer, which returns its command."""
import os
import tempfile
from pathlib import Path

from world import HOST, Process, answer_seconds, free_port


def write(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def echo(world, port, folder, validate):
    return [world.compile("echo"), port]


def danestub(world, port, folder, validate, auth="chain"):
    return [world.danestub, "run", "--config", write(folder, "danestub.toml", f"""
listen = ["127.0.0.1:{port}"]
state_dir = "state"
trust_anchor_file = "{world.anchor_file}"
ca_file = "{world.ca_file}"
validate = {"true" if validate else "false"}
[[upstream]]
auth = "{auth}"
name = "{HOST}"
addresses = ["{world.address}:{world.port}"]
""")]


def stubby(world, port, folder, validate):
    dnssec = f'dnssec: GETDNS_EXTENSION_TRUE\ndnssec_trust_anchors: "{world.anchor_file}"' if validate else ""
    return ["stubby", "-C", write(folder, "stubby.yml", f"""
resolution_type: GETDNS_RESOLUTION_STUB
dns_transport_list: [GETDNS_TRANSPORT_TLS]
tls_authentication: GETDNS_AUTHENTICATION_REQUIRED
tls_query_padding_blocksize: 128
tls_ca_file: "{world.ca_file}"
idle_timeout: 10000
{dnssec}
listen_addresses: [127.0.0.1@{port}]
upstream_recursive_servers:
  - address_data: {world.address}
    tls_port: {world.port}
    tls_auth_name: "{HOST}"
""")]


def unbound(world, port, folder, validate):
    dnssec = f'trust-anchor-file: "{world.anchor_file}"\nprefetch-key: yes' if validate else "module-config: iterator"
    return ["unbound", "-d", "-c", write(folder, "unbound.conf", f"""server:
        interface: 127.0.0.1@{port}
        username: ""
        chroot: ""
        pidfile: ""
        do-ip6: no
        do-not-query-localhost: no
        {dnssec}
        tls-cert-bundle: "{world.ca_file}"
        max-reuse-tcp-queries: 60000
        forward-zone:
        name: "."
        forward-tls-upstream: yes
        forward-addr: {world.address}@{world.port}#{HOST}
""")]


def dnsdist(world, port, folder, validate):
    return ["dnsdist", "--supervised", "--disable-syslog", "-C", write(folder, "dnsdist.conf", f"""
        setSecurityPollSuffix("")
        setLocal("127.0.0.1:{port}")
        setMaxTCPClientThreads(1)
        newServer({{address="{world.address}:{world.port}", tls="openssl", subjectName="{HOST}",
                   caStore="{world.ca_file}", maxInFlight=1000}}):setUp()
        getPool(""):setCache(newPacketCache(10000))
""")]


def kresd(world, port, folder, validate):
    dnssec = f'trust_anchors.add_file("{world.anchor_file}", true)' if validate else ""
    return ["kresd", "-n", "-c", write(folder, "kresd.conf", f"""
        net.listen("127.0.0.1", {port})
        trust_anchors.remove(".")
        {dnssec}
        for _, name in ipairs({{"priming", "detect_time_skew", "ta_signal_query"}}) do modules.unload(name) end
        cache.size = 16 * MB
        policy.add(policy.all(policy.TLS_FORWARD({{{{"{world.address}@{world.port}", hostname="{HOST}",
                   ca_file="{world.ca_file}"}}}})))
"""), folder]


def smartdns(world, port, folder, validate):
    return ["smartdns", "-f", "-p", folder / "pid", "-c", write(folder, "smartdns.conf", f"""
bind 127.0.0.1:{port}
speed-check-mode none
dualstack-ip-selection no
cache-size 10000
cache-persist no
log-level fatal
log-file {folder}/log
ca-file {world.ca_file}
server-tls {world.address}:{world.port} -host-name {HOST} -tls-host-verify {HOST}
""")]


PEERS = {peer.__name__: peer for peer in (echo, danestub, stubby, unbound, dnsdist, kresd, smartdns)}
VALIDATORS = ("danestub", "stubby", "unbound", "kresd")


def reserve_cpu():
    """Keeps this process and its children off the last CPU, which is for the forwarder alone."""
    *others, last = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others)
    return last


def domain(validate):
    """Where the names of a load are. The backend makes those of load.example up, so no validator takes them."""
    return f"{validate or 'load'}.example"


def start(world, peer, cpu, validate=None, **options):
    """The running peer, once it has answered a query, and its port. `validate` is "signed" or "unsigned"."""
    port, folder = free_port(), Path(tempfile.mkdtemp(dir=world.folder))
    command = ["taskset", "-c", cpu, *PEERS[peer](world, port, folder, validate, **options)]
    return Process(command, folder / "log", lambda: answer_seconds(port, f"first.{domain(validate)}", 2)), port
