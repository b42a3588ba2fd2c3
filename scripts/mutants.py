"""Makes small changes to the source with mutmut, and lists those that no test notices.

mutmut names a module by its path, and skips decorated functions. So it works on a copy of the harness in
build/mutants, where `kvc_eval` is at the top and each property is a plain method that is wrapped afterwards.
Functions lose their `lru_cache` there, which would give a mutant the answers of the unchanged code.
"""

import argparse
import ast
import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PARTS = {  # the modules that are changed, and the quick tests that should notice
    "statistics": (["report/statistics/*.py"], ["report/test_statistics.py", "report/test_unequal_rows.py"]),
    "metrics": (
        ["tasks/metrics/*.py", "tasks/rouge.py"],
        [
            "tasks/test_metrics.py",
            "tasks/test_scoring.py::test_rouge_equals_the_package_on_random_texts",
            "tasks/test_scoring.py::test_rouge_overflows_where_a_flat_script_does",
        ],
    ),
    "keys": (["store/identity.py"], ["store/test_keys.py", "running/test_cell_keys.py"]),
}
_PROPERTIES = ("property", "cached_property")


def undecorated(source: str) -> str:
    """`@property def f` becomes `def f`, followed by `f = property(f)`."""
    module = ast.parse(source)
    for function in (node for node in module.body if isinstance(node, ast.FunctionDef)):
        function.decorator_list = [found for found in function.decorator_list if "lru_cache" not in ast.unparse(found)]
    for kind in (node for node in module.body if isinstance(node, ast.ClassDef)):
        for method in [node for node in kind.body if isinstance(node, ast.FunctionDef)]:
            if len(method.decorator_list) == 1 and ast.unparse(method.decorator_list[0]) in _PROPERTIES:
                wrapper = ast.unparse(method.decorator_list.pop())
                kind.body += ast.parse(f"{method.name} = {wrapper}({method.name})").body
    return ast.unparse(module)


def stage(part: str) -> Path:
    folder, (modules, tests) = ROOT / "build/mutants" / part, PARTS[part]
    shutil.rmtree(folder, ignore_errors=True)
    for source in (ROOT / "eval/kvc_eval", ROOT / "tests"):
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (path for pattern in modules for path in (folder / "kvc_eval").glob(pattern)):
        path.write_text(undecorated(path.read_text(encoding="utf-8")), encoding="utf-8")
    settings = {
        "source_paths": ["kvc_eval"],
        "only_mutate": [f"kvc_eval/{pattern}" for pattern in modules],
        "pytest_add_cli_args_test_selection": [f"tests/harness/{name}" for name in tests],
        "disable_mutation_types": ["string.lower", "string.upper"],  # a third kind of change already tries each text
        "use_git_change_detection": False,
    }
    lines = ["[tool.pytest.ini_options]", 'pythonpath = ["tests"]', "[tool.mutmut]"]
    lines += [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    (folder / "pyproject.toml").write_text("\n".join(lines))
    return folder


def mutate(part: str, processes: int) -> None:
    folder, mutmut = stage(part), str(Path(sys.executable).with_name("mutmut"))
    with (folder / "run.log").open("w") as log:
        ran = subprocess.run([mutmut, "run", f"--max-children={processes}"], cwd=folder, stdout=log, stderr=log)
    if ran.returncode:
        sys.exit(f"mutmut failed on the {part}. Its output is in {log.name}.")
    listed = subprocess.check_output([mutmut, "results", "--all=true"], cwd=folder, text=True)
    outcomes = dict(line.strip().split(": ") for line in listed.splitlines() if line.strip())
    print(f"{part}: " + ", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes.values()).most_common()))
    if unnoticed := [name for name, outcome in outcomes.items() if outcome in ("survived", "no tests")]:
        print(*(f"  {name}" for name in unnoticed), sep="\n")
        print(f"To see one: cd {folder} && {mutmut} show NAME")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    for part in arguments.parts:
        mutate(part, arguments.processes)


if __name__ == "__main__":
    main()
