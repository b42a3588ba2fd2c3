"""Sections for the doctor's report that end in every way. They run in its worker, and import no torch."""

import ctypes
import getpass
import os
import platform
import resource
import signal
import time
from pathlib import Path

from kvc_eval.checkup.findings import Finding, Verdict

poisoned = []


def passes(subject):
    yield Finding.judged(f"process {os.getpid()}", not poisoned)


def does_not_apply(subject):
    yield Finding("There is no card.", Verdict.NOT_APPLICABLE)


def finds_a_fault(subject):
    yield Finding("one is right", Verdict.PASSED)
    yield Finding("another is wrong", Verdict.FAILED)


def checks_nothing(subject):
    yield Finding("It only talks.")


def raises(subject):
    yield Finding("before the error", Verdict.PASSED)
    poisoned.append(True)
    raise RuntimeError("CUDA error: an illegal memory access was encountered")


def crashes(subject):
    yield Finding("before the crash", Verdict.PASSED)
    os.write(2, b"Assertion `index < size` failed \xff\n")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def exits_quietly(subject):
    yield Finding("before the exit", Verdict.PASSED)
    os._exit(0)


def is_interrupted(subject):
    """As by Ctrl-C, which reaches both processes."""
    yield Finding("before the wait", Verdict.PASSED)
    while "before the wait" not in Path("kvc-doctor.txt").read_text():
        time.sleep(0.01)
    os.kill(os.getppid(), signal.SIGINT)
    signal.raise_signal(signal.SIGINT)


def tells_secrets(subject):
    print(f"{getpass.getuser()}@{platform.node()} reads /scratch/{getpass.getuser()}/x with {os.environ['A_TOKEN']}")
    yield Finding(f"{Path.home()}/.cache and hf_{'a1B2' * 9}")
    raise OSError("https://me:hunter2@mirror.invalid/m?Signature=s1gned refused Bearer b3arer")
