"""A release's code, from git's history, as a peer."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def release_environment(commit: str) -> dict[str, str]:
    """In which Python imports that release, with its own kernels. They are built once, in .cache."""
    folder = (ROOT / ".cache" / f"release-{commit}").resolve()
    if not (folder / "kvc_configs").is_dir():
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=False)
        if archive.returncode:
            raise SystemExit(f"The commit {commit} is not in git's history. Fetch it, or leave that row out.")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "setup.py", "-q", "build_ext", "--inplace"], cwd=folder, check=True)
        (folder / "configs").rename(folder / "kvc_configs")
    return {"PYTHONPATH": f"{folder}:{folder}/eval:{folder}/baselines", "PYTHONSAFEPATH": "1"}
