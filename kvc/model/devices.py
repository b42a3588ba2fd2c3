"""The device and the precision, and what stands in a GPU's way."""

import contextlib
import os
import re
import subprocess
import warnings
from pathlib import Path

import psutil
import torch

from kvc.errors import KVCError, first_line

DTYPES = {"float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}
# torch's builds, newest first, each with the least NVIDIA driver that runs it.
_BUILDS = (("cu130", 580), ("cu126", 525))


def resolve_device(name: str | torch.device) -> torch.device:
    """Returns the device of this name, or raises `kvc.KVCError` if torch cannot use it. "auto" takes a GPU if there is
    one.
    """
    if name == "auto":
        name = "cuda" if _cuda_is_available()[0] else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise KVCError(f"Unknown device {name!r}. Use auto, cpu, cuda or cuda:N.") from None
    if device.type != "cuda":
        return device
    if not _cuda_is_available()[0] or (device.index or 0) >= torch.cuda.device_count():
        missing = f"torch {torch.__version__} sees no device {name}. Run `kvc doctor`."
        raise KVCError(gpu_obstacle(launch=False) or missing)
    return torch.device("cuda", torch.cuda.current_device() if device.index is None else device.index)


def resolve_dtype(name: str | torch.dtype, device: torch.device, on_gpu: str = "bfloat16") -> torch.dtype:
    """Returns the precision of this name. "auto" is float32 on a CPU, float16 on a card without bfloat16 arithmetic,
    and otherwise `on_gpu`.
    """
    name = str(name).removeprefix("torch.")
    if name == "auto" and device.type == "cpu":
        name = "float32"
    elif name == "auto":
        name = "float16" if lacks_bfloat16(device) else on_gpu
    if name not in DTYPES:
        raise KVCError(f"Unknown precision {name!r}. Use auto, {', '.join(DTYPES)}.")
    return DTYPES[name]


def lacks_bfloat16(device: torch.device) -> bool:
    """Says whether the device is a card from before Ampere, which only emulates bfloat16 and has no fused attention for
    it.
    """
    return device.type == "cuda" and _cuda_is_available()[0] and torch.cuda.get_device_capability(device) < (8, 0)


def gpu_obstacle(device: str | torch.device = "auto", launch: bool = True) -> str | None:
    """Why torch cannot use a GPU that is present, with the remedy. None if it can, or if there is none.

    `launch` also tries a kernel on `device`. That leaves a CUDA context there, which holds memory until we exit.
    """
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):  # hidden on purpose
        return None
    available, warning = _cuda_is_available()
    if available:
        return _launch_obstacle(resolve_device(device)) if launch else None
    driver = _driver_version()
    if not (driver or torch.cuda.device_count() or "too old" in warning):
        return None
    build = f"torch {torch.__version__}"
    major = int(driver.partition(".")[0]) if driver else None
    fitting = next((name for name, least in _BUILDS if (major or 525) >= least), None)
    index = f"--index-url https://download.pytorch.org/whl/{fitting}"
    install = f"pip install --force-reinstall torch=={torch.__version__.partition('+')[0]} {index}"
    found = f"The NVIDIA driver ({driver})" if driver else "The NVIDIA driver"
    if fitting is None:
        return f"{found} is too old for any torch that this package runs on. Have it updated to 525 or later."
    if torch.version.cuda is None:
        return f"{found} has a GPU, but {build} is built without CUDA. Install a CUDA build: {install}"
    least = 580 if int(torch.version.cuda.partition(".")[0]) >= 13 else 525
    if "too old" in warning or (major or least) < least:
        return (
            f"{found} is too old for {build}, whose CUDA {torch.version.cuda} needs {least} or later. "
            f"Update the driver, or install a build that fits it: {install}"
        )
    return f"{found} has a GPU that {build} cannot use. {warning} Check `nvidia-smi` and CUDA_VISIBLE_DEVICES."


def _cuda_is_available() -> tuple[bool, str]:
    """torch says why not in a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        available = torch.cuda.is_available()
    return available, " ".join(first_line(Exception(warning.message)) for warning in caught or ())


def _launch_obstacle(device: torch.device) -> str | None:
    """A build with no code for this card, or a card that another process holds, fails only at a launch."""
    try:
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:
        return (
            f"torch {torch.__version__} sees {device} but cannot run on it: {first_line(error)}. "
            "Check that it is free, and that this build of torch supports the card."
        )
    return None


def _driver_version() -> str | None:
    """Only if the driver lists a GPU that this process may use."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        printed = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
        return found[0] if (found := re.search(r"\d{3,}\.[\d.]+", printed)) else None
    with contextlib.suppress(OSError):
        os.close(os.open("/dev/nvidia0", os.O_RDONLY))
        return (
            found[0]
            if (found := re.search(r"\d{3,}\.[\d.]+", Path("/proc/driver/nvidia/version").read_text()))
            else None
        )
    return None


def host_bytes_available() -> int:
    """Returns the bytes that the machine has free, or those that this job's control group still allows if they are
    fewer.
    """
    room = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers in ("", "memory"):
                group = Path("/sys/fs/cgroup", controllers, place.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                limits = (file.read_text().strip() for f in (group, *group.parents) if (file := f / name).is_file())
                room += [int(limit) - psutil.Process().memory_info().rss for limit in limits if limit.isdigit()]
    return max(min(room), 0)
