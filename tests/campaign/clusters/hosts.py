"""Hosts for drills, each with its own name, address, processes and mounts.

The namespaces have no names and no link to this machine's network, so drills cannot collide and
nothing in them can be reached from outside. A host ends with its first process, which ends with
the test, however that does.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.campaign.support import Process, until

ADDRESSES = {"login": "10.77.0.1", "node1": "10.77.0.11", "node2": "10.77.0.12"}
_SPACES = ["--net", "--uts", "--mount", "--pid"]
_EXECUTE = "import os, sys; os.execvp(sys.argv[1], sys.argv[1:])"
_FETCH = """
import sys, urllib.request as web
print(web.build_opener(web.ProxyHandler({})).open(sys.argv[1], timeout=30).read().decode())
"""


def require(*programs):
    missing = [name for name in ("unshare", "nsenter", "ip", *programs) if not shutil.which(name)]
    if missing or os.geteuid():
        pytest.skip(f"this needs root, and {missing}: see .ci/run")


class Host:
    def __init__(self, name, home, environment):
        self.name, self.home, self.environment, self._daemons = name, home, environment, []
        setup = (
            f"hostname {name}; ip link set lo up; mount -t tmpfs run /run; "
            f"mount --bind {home}/hosts /etc/hosts; "
            f"mount --bind {home}/nsswitch.conf /etc/nsswitch.conf; echo up; cat"
        )
        command = ["unshare", *_SPACES, "--kill-child", "--mount-proc", "sh", "-ec", setup]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._holder.stdout.readline() == b"up\n"
        self.pid = psutil.Process(self._holder.pid).children()[0].pid

    def _inside(self, words):
        return ["nsenter", f"--target={self.pid}", *_SPACES, "env", "-C", Path.cwd(), *words]

    def call(self, *words, check=True, **options):
        command = list(map(str, self._inside(words)))
        options |= {"capture_output": True, "text": True, "timeout": 120}
        done = subprocess.run(command, env=self.environment, **options)
        assert not (check and done.returncode), (words, done.stdout, done.stderr)
        return done.stdout

    def daemon(self, *words):
        with (self.home / f"{self.name}-{Path(words[0]).name}.log").open("a") as log:
            command = list(map(str, self._inside(words)))
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._daemons.append(subprocess.Popen(command, env=self.environment, **options))
        return self._daemons[-1]

    def campaign(self, *words, **variables):
        """The command, as a user would start it. Signal it through `inner`."""
        command = self._inside([Path(sys.executable).with_name("campaign"), *words])
        return Process("-c", _EXECUTE, *command, env=self.environment | variables)

    def mount(self, folder):
        """See a folder through a file system whose locks are this host's alone, as with NFS's
        local_lock. Gives its server: while that is suspended, the disk stalls."""
        folder = Path(folder).absolute()
        folder.mkdir(exist_ok=True)
        server = self.daemon("bindfs", "-f", folder, folder)
        until(lambda: str(folder) in self.call("cat", "/proc/mounts"))
        return inner(server)

    def lose(self):
        """As in a power cut: no process gets to close a connection."""
        self.call("ip", "link", "set", "eth0", "down")
        self.close()

    def close(self):
        self._holder.kill()
        self._holder.communicate()
        for daemon in self._daemons:
            daemon.kill()
            daemon.wait()


def inner(process):
    """The process that `nsenter` started."""
    return until(lambda: psutil.Process(process.pid).children())[0]


@contextlib.contextmanager
def network(*names):
    """Hosts on a bridge of the first one's. They share `home` and `environment`."""
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        home.chmod(0o755)
        known = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        (home / "hosts").write_text(f"127.0.0.1 localhost\n{known}")
        (home / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        environment = dict(os.environ)
        first, *rest = hosts = [
            stack.enter_context(contextlib.closing(Host(name, home, environment))) for name in names
        ]
        first.call("ip", "link", "add", "eth0", "type", "bridge")
        for host in rest:
            pair = ["type", "veth", "peer", "name", "eth0", "netns", str(host.pid)]
            enter = ["nsenter", f"--target={first.pid}", "--net"]
            subprocess.run([*enter, "ip", "link", "add", host.name, *pair], check=True)
            first.call("ip", "link", "set", host.name, "master", "eth0", "up")
        for host in hosts:
            host.call("ip", "address", "add", f"{ADDRESSES[host.name]}/24", "dev", "eth0")
            host.call("ip", "link", "set", "eth0", "up")
        yield hosts


def through_tunnel(output, laptop, *servers):
    """Type the printed command on another host, and fetch the printed page there."""
    require("ssh", "sshd")
    home = laptop.home
    laptop.call("ssh-keygen", "-qN", "", "-t", "ed25519", "-f", home / "id")
    (home / "sshd").write_text(
        f"HostKey {home}/id\nAuthorizedKeysFile {home}/id.pub\nStrictModes no\nUsePAM yes"
    )
    options = "StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nConnectionAttempts 30"
    (home / "ssh").write_text(f"IdentityFile {home}/id\nIdentitiesOnly yes\n{options}")
    for server in servers:
        server.call("mkdir", "/run/sshd")
        server.daemon(shutil.which("sshd"), "-Def", home / "sshd")
    command, link = re.findall(r"ssh (.*), then open (\S+)", output)[-1]
    laptop.daemon("ssh", "-F", home / "ssh", *shlex.split(command))
    return until(lambda: laptop.call(sys.executable, "-c", _FETCH, link, check=False))
