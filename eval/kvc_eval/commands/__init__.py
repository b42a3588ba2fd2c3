"""One module for each command of `kvc`."""

from pathlib import Path

from kvc import KVCError


def existing_results(named: Path | None) -> Path:
    folder = (named or Path("results")).expanduser()
    if not folder.is_dir():
        raise KVCError(f"{folder} is not a folder. Name the results_dir of a run.")
    return folder
