"""The `kvc` command. A command's module is imported only when it runs, so that help is instant."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from pathlib import Path

from kvc_eval.commands.help import HYDRA_COMMANDS, hydra_help
from kvc_eval.io.messages import plain_errors
from kvc_eval.io.names import from_system
from kvc_eval.io.terminal import escape_what_cannot_be_shown


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    escape_what_cannot_be_shown()
    with plain_errors():
        if arguments and arguments[0] in HYDRA_COMMANDS:
            if {"-h", "--help"} & set(arguments):
                print(hydra_help(arguments[0]))
            else:
                import_module("kvc_eval.commands.launch").launch(arguments[0], arguments[1:])
        elif arguments[:1] == ["lm-eval"]:
            import_module("kvc_eval.commands.lm_eval").lm_eval(arguments[1:])
        else:
            options = vars(_parser().parse_args(arguments or ["--help"]))
            command = options.pop("command")
            if command == "doctor" and "report" in options:
                command = "doctor_report"
            getattr(import_module(f"kvc_eval.commands.{command}"), command)(**options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kvc",
        description="Measure KV-cache compression. One prefill serves every row.",
        epilog="Start with `kvc run experiment=demo`. Each command has a --help of its own.",
    )
    parser.add_argument("--version", action="version", version=metadata.version("kv-compress"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)
    commands.add_parser("lm-eval", help="Run tasks of lm-evaluation-harness under a method, with its own arguments.")

    def command(name: str, summary: str, details: str = "", results: bool = False) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=f"{summary} {details}")
        if results:
            added.add_argument("results_dir", nargs="?", type=Path, metavar="RESULTS_DIR", help="default: results")
        return added

    def add_code_similarity(to: argparse.ArgumentParser, what: str) -> None:
        to.add_argument("--code-similarity", choices=("levenshtein", "difflib"), default="levenshtein",
                        help=f"the measure behind lcc and repobench-p {what} (default: levenshtein)")  # fmt: skip

    score = command(
        "score",
        "Score predictions, ours or another harness's.",
        "At any depth it finds our own cells, kvpress's result folders, and the prediction files of LongBench, "
        "LongBench v2, InfiniteBench and RULER. Each is scored by its own harness's rule.",
    )
    score.add_argument("folder", type=Path, metavar="DIR")
    score.add_argument(
        "--json", dest="as_json", action="store_true", help="print {task: score}, as the official result.json holds it"
    )
    score.add_argument("--by-length", action="store_true", help="in LongBench-E's length buckets")
    score.add_argument("--verify", action="store_true",
                       help="score again with rouge and fuzzywuzzy, and list the records that differ")  # fmt: skip
    add_code_similarity(score, "scores")

    report = command(
        "report", "Draw tables, figures and index.html from stored results.", "It needs no model and no network.", True
    )
    report.add_argument("--out", type=Path, default=Path("plots"), metavar="DIR", help="default: plots")
    report.add_argument("--compare", nargs=2, action="append", default=[], metavar=("A", "B"),
                        help="add A minus B, paired; cells such as snapkv@128 or 'snapkv(window=8)@128'")  # fmt: skip
    report.add_argument("--no-text", action="store_true", help="leave predictions out: they repeat benchmark text")
    report.add_argument("--only", nargs="+", action="extend", default=[], metavar="PATTERN", type=from_system,
                        help="pick runs, methods, budgets and subsets, as in: full 'kvc-*' 128 qasper")  # fmt: skip
    report.add_argument("--label", nargs="+", action="extend", default=[], metavar="OLD=NEW", type=from_system,
                        help="rename a method, a subset or a model, such as my_file.Mine=Ours")  # fmt: skip
    report.add_argument("--math-label", nargs="+", action="extend", default=[], metavar="OLD=NEW", type=from_system,
                        help=r"as --label, with maths between dollar signs: 'h2o=H$_2$O'")  # fmt: skip
    report.add_argument("--intervals", action="store_true", help="put 95%% intervals into the tables paper-*.tex")
    report.add_argument("--no-published", action="store_true", help="skip the paper's own tables and figures")
    report.add_argument("--seed", type=int, default=0, help="of the bootstrap (default: 0)")
    add_code_similarity(report, "for other harnesses' predictions")

    status = command(
        "status",
        "Say what is done, missing and failed, and what finishes the rest.",
        "It exits with 1 while anything is left.",
        True,
    )
    status.add_argument("--details", action="store_true", help="show all cells, subsets and notes, however long")

    export = command(
        "export", "Write one cell's predictions in LongBench's own layout.", "Without --cell it lists the cells.", True
    )
    export.add_argument("--cell", help="such as snapkv@128, kvc-w8-l2@4x, full, or a cell's folder name")
    export.add_argument("--run", help="part of a run's folder name, where there are several")
    export.add_argument("--out", type=Path, metavar="DIR", help="default: pred/<run>-<cell>")

    cache = command("cache", "Write each run's scores, without benchmark text, in a form fit to commit.", results=True)
    cache.add_argument("--out", type=Path, metavar="DIR", help="default: RESULTS_DIR/cached")

    doctor = command(
        "doctor", "Say what this machine can run, and check its kernels.", "For a bug report, add --report."
    )
    doctor.add_argument("--report", nargs="?", type=Path, const=Path("kvc-doctor.txt"), default=argparse.SUPPRESS,
                        metavar="FILE", help="also try CUDA graphs, the memory plan and a short run against "
                        "transformers, and write it all to FILE (default: kvc-doctor.txt). It runs a tiny random "
                        "model, or downloads and runs --model, with a prompt of up to 8,192 tokens unless "
                        "--prompt-tokens is given. It exits with 1 if a check fails")  # fmt: skip
    doctor.add_argument("--model", help="a model config's name, a hub id or a folder: say whether it fits")
    doctor.add_argument(
        "--prompt-tokens", type=int, help="the longest prompt (default: the paper's limit, or the model's)"
    )
    doctor.add_argument("--new-tokens", type=int, default=512, help="the longest answer (default: 512)")
    doctor.add_argument("--memory-gib", type=float, help="judge the fit for a card of this size, not for this machine")
    doctor.add_argument("--device", default="auto", help="default: auto")
    doctor.add_argument("--dtype", default="auto", help="default: auto")
    doctor.add_argument("--backend", default="auto", help="auto, torch, cpu or triton")
    return parser
