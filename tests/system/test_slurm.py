"""A real one-node Slurm on loopback. Needs Debian's slurmctld, slurmd, slurm-client and munge, and root."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from support import KVC, predictions, run_process, stored_lines, write_records

CONFIG = """
ClusterName=kvc
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 State=UNKNOWN
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)


@pytest.fixture
def slurm(monkeypatch):
    assert shutil.which("slurmctld") and os.geteuid() == 0, __doc__
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:  # short: a socket's path has a limit
        home = Path(folder)
        home.chmod(0o755)
        (home / "state").mkdir(), (home / "spool").mkdir()
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIG.format(host=host, home=home, ports=[free_port(), free_port()]))
        monkeypatch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        daemons = [
            subprocess.Popen(
                ["munged", "-F", "-f", *(f"--{flag}={home}/munge.{name}" for flag, name in files.items())],
                stderr=subprocess.DEVNULL,
            )
        ]
        try:
            wait_until((home / "munge.socket").exists, 10, "munge")
            daemons += [
                subprocess.Popen([name, "-D"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                for name in ("slurmctld", "slurmd")
            ]
            wait_until(
                lambda: run_process("sinfo", "-h", "-o", "%t", check=False).stdout.strip() == "idle", 60, "the node"
            )
            yield
            wait_until(lambda: not run_process("squeue", "-h").stdout, 60, "the queue to empty")
        finally:
            if len(daemons) > 1:
                run_process("scancel", "--partition=main", check=False)
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


def test_a_requeued_sharded_sweep_gives_the_predictions_of_one_process(slurm, small_job, kvc_command, tmp_path):
    data, results = write_records(tmp_path / "data", count=60), tmp_path / "sweep"
    job = [
        "run",
        *small_job,
        f"data.path={data}",
        "cache_sizes=[32,48]",
        "max_new_tokens=32",
        "engine.cache_tokens=768",
    ]
    cluster = ["-m", "shards=2", "hydra/launcher=submitit_slurm", "hydra.launcher.gpus_per_node=null"]
    cluster += ["hydra.launcher.mem_gb=null"]
    with (tmp_path / "log").open("w") as log:
        sweep = subprocess.Popen([*KVC, *job, *cluster, f"results_dir={results}"], stdout=log, stderr=log)
    try:
        wait_until(
            lambda: len({p.name for p in results.rglob("*.manifest.json")}) == 2 or sweep.poll() is not None,
            180,
            "both shards",
        )
        assert sweep.poll() is None, (tmp_path / "log").read_text()
        preempted, out_of_time = run_process("squeue", "-h", "-r", "-o", "%i").stdout.split()
        run_process("scontrol", "requeue", preempted)
        run_process("scancel", "--signal=USR2", out_of_time)  # what Slurm sends before a job's time is up
        stored_at_requeue = len(stored_lines(results))
        assert sweep.wait(400) == 0, (tmp_path / "log").read_text()
    finally:
        sweep.kill()
    writers = {path.name for path in results.rglob("*.manifest.json")}
    assert len(writers) == 4, "both jobs were started again, with work left"
    kvc_command(*job, f"results_dir={tmp_path}/single")
    assert predictions(results) == predictions(tmp_path / "single") and len(predictions(results)) == 600
    assert "600 done, 0 missing" in kvc_command("status", results)
    print(
        f"\nRequeued at {stored_at_requeue} of {len(stored_lines(results))} predictions; {len(writers)} writers in all."
    )
