"""A small cluster on this machine: a login node and two hosts, joined by a private network.

Each is a set of Linux namespaces with its own host name and /dev/shm, so MPI has to use TCP. They
share the file system, as a cluster's nodes do. Nothing here can reach another network.
"""

import os
import re
import shlex
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest
from launch import BIN, descendants, finish, run, start

ADDRESSES = {"login": "192.0.2.1", "east": "192.0.2.2", "west": "192.0.2.3"}
NAMESPACES = "--net", "--uts", "--ipc", "--mount", "--pid"


def entering(pid):
    return ["nsenter", f"--target={pid}", *NAMESPACES, "--wd=."]


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            pytest.fail(f"{what} has not happened in {seconds} s")
        time.sleep(0.05)


class Host:
    """It lasts while this process keeps a pipe open. Then the kernel ends all that runs on it.

    Attributes:
        number: The id of its first process, as the login node sees it.
    """

    def __init__(self, name, hosts_file, login=None):
        self.name = name
        script = f"""
            hostname {name} && mount -t tmpfs none /dev/shm && ip link set lo up &&
            mount --bind {shlex.quote(str(hosts_file))} /etc/hosts && echo ready && read -r
        """
        # Nodes are made from the login node, since it can only enter what it can see.
        outside = login.enter if login else []
        self._keeper = subprocess.Popen(
            [
                *outside,
                "unshare",
                *NAMESPACES,
                "--kill-child",
                "--mount-proc",
                "bash",
                "-c",
                script,
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._keeper.stdout.readline() == b"ready\n"
        self.pid = descendants(self._keeper.pid)[0]
        ids = re.search(r"NSpid:(.*)", Path(f"/proc/{self.pid}/status").read_text())[1].split()
        self.number = ids[-2] if login else ids[-1]
        self.enter = entering(self.pid)
        self._network = os.readlink(f"/proc/{self.pid}/ns/net")
        assert ids[-1] == "1" and self._network != os.readlink("/proc/self/ns/net")

    def start(self, *command, **options):
        return start(*self.enter, *command, **options)

    def run(self, *command, **options):
        return run(*self.enter, *command, **options)

    def processes(self):
        """The command lines on this host, by the process ids that the test sees."""
        found = {}
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.readlink(process / "ns" / "net") == self._network:
                    found[int(process.name)] = (process / "cmdline").read_text().split("\0")
        return found

    def ranks(self):
        command = str(BIN / "lod-fenicsx")
        return [pid for pid, words in self.processes().items() if words[1:2] == [command]]

    def bytes_sent(self):
        lines = Path(f"/proc/{self.pid}/net/dev").read_text().splitlines()
        return int(next(line for line in lines if "eth0:" in line).split(":")[1].split()[8])

    def close(self):
        self._keeper.communicate(timeout=60)


class Cluster:
    def __init__(self, folder):
        self.folder, self.hosts, self._servers = folder, {}, []

    def open(self):
        names = self.folder / "hosts"
        lines = [f"{address} {name}\n" for name, address in ADDRESSES.items()]
        names.write_text("127.0.0.1 localhost\n" + "".join(lines))
        for name in ADDRESSES:
            self.hosts[name] = Host(name, names, self.hosts.get("login"))
        self.login, *self.nodes = self.hosts.values()
        self.login.run("sh", "-ec", "ip link add name eth0 type bridge")
        for node in self.nodes:
            cable = f"ip link add name {node.name} type veth peer name eth0 netns {node.number}"
            self.login.run("sh", "-ec", f"{cable}; ip link set {node.name} master eth0 up")
        for name, host in self.hosts.items():
            address = f"ip address add {ADDRESSES[name]}/24 dev eth0"
            host.run("sh", "-ec", f"{address}; ip link set eth0 up")
        # MPICH's launcher calls this in place of ssh.
        cases = [
            f'{node.name}) exec {shlex.join(entering(node.number))} sh -c "$*" ;;'
            for node in self.nodes
        ]
        self._shell = self.folder / "remote-shell"
        self._shell.write_text(
            "\n".join(["#!/bin/sh", "host=$1; shift", "case $host in", *cases, "esac", ""])
        )
        self._shell.chmod(0o755)

    def close(self):
        for host in reversed(self.hosts.values()):
            host.close()
        for server in self._servers:
            server.wait(60)

    def start_job(self, *words, program=BIN / "lod-fenicsx"):
        """Start one rank on each node."""
        where = "-hosts", ",".join(node.name for node in self.nodes), "-iface", "eth0"
        how = "-launcher", "rsh", "-launcher-exec", self._shell
        return self.login.start(BIN / "mpirun", "-n", 2, *where, *how, program, *words)

    def job(self, *words):
        """Run it to its end. Returns its result, and the least that a node has sent."""
        before = [node.bytes_sent() for node in self.nodes]
        result = finish(self.start_job(*words), timeout=600)
        assert result.returncode == 0, result.stdout + result.stderr
        sent = [node.bytes_sent() - old for node, old in zip(self.nodes, before, strict=True)]
        return result, min(sent)

    def start_slurm(self):
        """Returns the environment for its commands. Its default MPI plugin joins no tasks."""
        state = self.folder / "slurm"
        state.mkdir()
        (state / "key").touch(0o600)
        (state / "key").write_bytes(os.urandom(1024))
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": "login",
            "SlurmUser": "root",
            "AuthInfo": f"socket={state}/socket",
            "StateSaveLocation": state,
            "SlurmdSpoolDir": f"{state}/%n",
            "SlurmctldPidFile": f"{state}/controller.pid",
            "SlurmdPidFile": f"{state}/%n.pid",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "MpiDefault": "none",
            "MailProg": "/bin/true",
            "NodeName": "east,west CPUs=1",
            "PartitionName": "all Nodes=ALL Default=YES State=UP",
        }
        (state / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_")}
        environment["SLURM_CONF"] = str(state / "slurm.conf")

        def serve(host, *command):
            with (state / f"{host.name}-{command[0]}.log").open("w") as log:
                words = [*host.enter, *command]
                options = {"stdout": log, "stderr": log, "start_new_session": True}
                self._servers.append(subprocess.Popen(words, env=environment, **options))

        def nodes_are_idle():
            states = self.login.start("sinfo", "--Node", "-h", "--format=%T", env=environment)
            return finish(states).stdout.split() == ["idle", "idle"]

        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        paths = [f"--{option}={state / name}" for option, name in files.items()]
        serve(self.login, "munged", "--foreground", "--force", *paths)
        wait_for((state / "socket").exists, "The start of munged")
        serve(self.login, "slurmctld", "-D", "-c")
        for node in self.nodes:
            serve(node, "slurmd", "-D")
        wait_for(nodes_are_idle, f"The start of Slurm, whose logs are in {state},")
        return environment
