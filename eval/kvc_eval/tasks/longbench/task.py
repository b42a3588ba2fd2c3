"""LongBench v1 as a task."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kvc import KVCError, require_choice
from kvc_eval.tasks import downloads
from kvc_eval.tasks.chat import WRAPPERS
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.longbench.data import find_beside_data, load_records, locate_data
from kvc_eval.tasks.longbench.demo import demo_records
from kvc_eval.tasks.longbench.metrics import CODE_SIMILARITIES, score_prediction
from kvc_eval.tasks.longbench.predictions import LAYOUT
from kvc_eval.tasks.longbench.prompts import PromptBuilder, record_hash
from kvc_eval.tasks.longbench.subsets import DEMO, OFFICIAL_DATA, expand_subsets
from kvc_eval.tasks.longbench.templates import BUILTIN, TEMPLATE_FILE, Templates, parse_templates
from kvc_eval.tasks.prompts import Prompter, PromptRules
from kvc_eval.tasks.records import Record
from kvc_eval.tasks.task import Setup, Task


class LongBench(Task):
    title = "LongBench"
    reads = (
        "path",
        "name",
        "prompts",
        "repo",
        "revision",
        "sha256",
        "prompts_url",
        "prompts_sha256",
        "generated",
        "seed",
    )

    def check(self) -> None:
        require_choice("code_similarity", self.config.code_similarity, CODE_SIMILARITIES)
        require_choice("wrapper", self.config.model.paper.wrapper, WRAPPERS)
        if not expand_subsets(self.config.subsets):
            raise KVCError("subsets is empty. Name some, or a group: paper, all or longbench-e.")

    @property
    def rules(self) -> PromptRules:
        config, paper = self.config, self.config.model.paper
        if config.protocol != "paper":
            return super().rules
        limit = config.max_prompt_tokens or paper.max_prompt_tokens
        return PromptRules("paper", paper.wrapper, limit, config.max_new_tokens, paper.drop_code_cue, config.question)

    def load(self, setup: Setup) -> dict[str, list[Record]]:
        records = self._load_records(expand_subsets(self.config.subsets), self.config.limit)
        self.templates = self._load_templates()
        return records

    def prompter(self, setup: Setup, end_token_ids: Sequence[int], records: Mapping[str, Sequence[Record]]) -> Prompter:
        model = setup.tokenizer, end_token_ids, setup.context
        return PromptBuilder(*model, self.templates, self.rules, setup.chat, self.config.new_tokens)

    def record_hash(self, record: Record) -> str:
        return record_hash(record, self.templates, self.rules)

    def score(self, record: Record, prediction: str) -> float:
        classes = record.reference.all_classes
        return score_prediction(record.subset, prediction, record.answers, classes, self.config.code_similarity)

    def early_settings(self) -> dict[str, Any]:
        return {"task": None, "code_similarity": self.config.code_similarity}

    def settings(self) -> dict[str, Any]:
        named = {"data": self.data.name or self.data_name, "prompts": self.templates.name}
        return {"code_similarity": self.config.code_similarity, **named}

    def layout(self, records: Mapping[str, Sequence[Record]]) -> Layout:
        return Layout({subset: LAYOUT.subsets[subset] for subset in records})

    @classmethod
    def marks(cls, settings: Mapping[str, Any]) -> list[str]:
        parts = ["difflib code similarity"] if settings["code_similarity"] == "difflib" else []
        if settings["data"].startswith("generated"):
            return [*parts, f"data: {settings['data']}, not LongBench"]
        if settings["prompts"] != "official":
            parts.append(f"{settings['prompts']} prompts, not comparable")
        return [*parts, f"data: {settings['data']}"]

    def _load_records(self, subsets: list[str], limit: int | None) -> dict[str, list[Record]]:
        data = self.data
        if data.generated or DEMO.name in subsets:
            if not data.generated or data.path or subsets != [DEMO.name]:
                raise KVCError(
                    f"data=demo has only subsets=[{DEMO.name}]. For LongBench, set data=longbench and its subsets."
                )
            self.data_name = f"generated, seed {data.seed}"
            return {DEMO.name: demo_records(limit or DEMO.records, data.seed)}
        if data.path:
            path = locate_data(Path(data.path).expanduser(), subsets)
        else:
            path = downloads.fetch_file(data.repo, "data.zip", data.revision, data.sha256)
        official = not data.path or (path.is_file() and downloads.file_sha256(path) == data.sha256)
        self.data_name = OFFICIAL_DATA if official else "local"
        return {subset: load_records(path, subset, limit, official) for subset in subsets}

    def _load_templates(self) -> Templates:
        data = self.data
        if data.prompts == "builtin":
            return BUILTIN
        may_be_beside = data.prompts == "official" and data.path
        if may_be_beside and (beside := find_beside_data(Path(may_be_beside).expanduser(), TEMPLATE_FILE)):
            return parse_templates(*beside)
        path = downloads.prompts_file(data)
        return parse_templates(str(path), path.read_bytes())
