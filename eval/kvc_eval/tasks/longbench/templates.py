"""Prompt templates. LongBench's own are part of its data, and are fetched like it."""

import io
from dataclasses import dataclass

from kvc import KVCError
from kvc_eval.io.files import digest
from kvc_eval.io.jsonfiles import read_objects
from kvc_eval.tasks.longbench import demo
from kvc_eval.tasks.longbench.subsets import DEMO, subset_named

TEMPLATE_FILE = "dataset2prompt.json"
_OFFICIAL_DIGEST = "bb89f011861ff65f"  # of the parsed file, so that line ends and byte-order marks do not matter

_ASK = "Document:\n{context}\n\nReply in a few words, from the document alone.\nQ: {input}\nA:"
_ASK_ZH = "资料：\n{context}\n\n依据资料作答，力求简洁。\n问：{input}\n答："
_CONDENSE = "Document:\n{context}\n\nCondense the document to its main points.\nMain points:"
_CONTINUE = "Continue in the pattern of these cases.\n\n{context}\n{input}"
_BUILTIN = {
    **dict.fromkeys(["narrativeqa", "qasper", "multifieldqa_en", "hotpotqa", "2wikimqa", "musique"], _ASK),
    **dict.fromkeys(["multifieldqa_zh", "dureader"], _ASK_ZH),
    **dict.fromkeys(["gov_report", "multi_news"], _CONDENSE),
    **dict.fromkeys(["trec", "triviaqa", "samsum"], _CONTINUE),
    "qmsum": "Minutes:\n{context}\n\nReply in a short paragraph, from the minutes alone.\nQ: {input}\nA:",
    "vcsum": "会议发言：\n{context}\n\n概括以上发言的要点。\n要点：",
    "lsht": "仿照以下各例，写出最后一条的类别。\n\n{context}\n{input}",
    "passage_count": "{context}\n\nCounting repeats once, how many paragraphs stand above? Reply with digits:",
    "passage_retrieval_en": "{context}\n\nGist: {input}\n\nThe paragraph with this gist has the number",
    "passage_retrieval_zh": "{context}\n\n大意：{input}\n\n与此大意相符的段落，其编号为",
    "lcc": "{context}",
    "repobench-p": "{context}{input}",
    DEMO.name: demo.TEMPLATE,
}


@dataclass(frozen=True)
class Templates:
    name: str  # "official", "builtin" or "custom-<digest>": only the first is comparable with published scores
    texts: dict[str, str]
    place: str = "the built-in templates"

    def for_subset(self, subset: str) -> str:
        text = self.texts.get(subset, self.texts.get(subset_named(subset).name))
        if not isinstance(text, str) or text.count("{context}") != 1:
            raise KVCError(f"{self.place} has no template for {subset} with one {{context}} in it. Add one.")
        if subset_named(subset).has_question and "{input}" not in text:
            raise KVCError(f"{self.place}: the template for {subset} has no {{input}}, so no question. Add it.")
        return text


BUILTIN = Templates("builtin", _BUILTIN)


def parse_templates(place: str, content: bytes) -> Templates:
    texts = {name: text for _, fields in read_objects(io.BytesIO(content), place) for name, text in fields.items()}
    found = digest(texts)
    return Templates("official" if found == _OFFICIAL_DIGEST else f"custom-{found[:8]}", texts, place)
