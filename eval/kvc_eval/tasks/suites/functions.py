"""SCBench's rule for a function that is to be quoted from a repository, which is RepoQA's."""

import functools
import importlib
import re
from collections.abc import Iterable
from typing import Any

# By language: what its grammar calls a function.
FUNCTION_NODES = {
    "python": "function_definition",
    "cpp": "function_definition",
    "java": "method_declaration",
    "typescript": "function_declaration",
    "go": "function_declaration",
    "rust": "function_item",
}
PACKAGES = ("nltk", "tree_sitter", *(f"tree_sitter_{language}" for language in FUNCTION_NODES))
_FENCED = re.compile(r"^```\w*\s*\n(.*?)^```", re.DOTALL | re.MULTILINE)
_LEAST_BLEU = 0.8


def quotes_function(prediction: str, name: str, language: str, functions: Iterable[tuple[str, str]]) -> float:
    """`functions` has the name and the code of all that are asked for in the repository. The first best one counts."""
    from nltk.translate.bleu_score import SmoothingFunction, sentence_bleu

    words, smoothing = quoted_code(prediction, language).split(), SmoothingFunction().method4
    bleus = ((sentence_bleu([code.split()], words, smoothing_function=smoothing), each) for each, code in functions)
    bleu, nearest = max(bleus, key=lambda pair: pair[0])
    return float(nearest == name and bleu >= _LEAST_BLEU)


def quoted_code(prediction: str, language: str) -> str:
    """The first function in a fenced block, or else the first block, or else everything."""
    blocks = _FENCED.findall(prediction.strip())
    for block in blocks:
        waiting = [_parser(language).parse(block.encode()).root_node]
        while waiting:
            node = waiting.pop()
            if node.type == FUNCTION_NODES[language] and _has_plain_name(node, language):
                return node.text.decode()
            waiting += reversed(node.children)
    return blocks[0] if blocks else prediction


def _has_plain_name(function: Any, language: str) -> bool:
    """In C++, neither `Class::method` nor a function that returns a pointer counts."""
    if language != "cpp":
        return function.child_by_field_name("name") is not None
    signature = function.child_by_field_name("declarator")
    if signature is None or signature.type != "function_declarator":
        return False
    return signature.child_by_field_name("declarator").type == "identifier"


@functools.cache
def _parser(language: str) -> Any:
    from tree_sitter import Language, Parser

    module = importlib.import_module(f"tree_sitter_{language}")
    return Parser(Language(module.language_typescript() if language == "typescript" else module.language()))
