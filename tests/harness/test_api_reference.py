"""docs/reference/api.md is what the docstrings give, lacks nothing, and says what is true."""

import dataclasses
import doctest
import inspect
import pkgutil
import re

import pytest
import torch

import kvc
import kvc_baselines
import kvc_eval
from scripts import api_reference

PAGE = api_reference.PAGE.read_text()
ENTRIES = dict(re.findall(r"^### `([\w.]+)`\n(.*?)(?=^##+ (?<!#### )|\Z)", PAGE, re.MULTILINE | re.DOTALL))
EXAMPLES = re.findall(r"```pycon\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module")
def regenerated():
    reference = api_reference.Reference(api_reference.public_names())
    return reference.page(), reference.lacking


@pytest.fixture(scope="module")
def llm(tiny_model):
    with kvc.LLM(tiny_model(), "float32") as loaded:
        yield loaded


def text_of(name, member):
    """A field's item, or the prose under a method's signature."""
    item = rf"^- \*\*`{member}`\*\*(?: \(.*?\))?: (.*(?:\n  .*)*)"
    method = rf"^#### `\w+\.{member}`\n\n```.*?```\n\n(.*?)(?=^####|\Z)"
    found = re.search(item, ENTRIES[name], re.MULTILINE) or re.search(method, ENTRIES[name], re.MULTILINE | re.DOTALL)
    return found[1] if found else None


def test_the_committed_page_is_what_the_docstrings_give(regenerated):
    is_current = regenerated[0] == PAGE  # pytest would take long to show how they differ
    assert is_current, "A public docstring or signature has changed. Run `make api`, and commit the page."


def test_nothing_public_lacks_text(regenerated):
    assert not regenerated[1], "Give each a docstring (a field's follows the field), and run `make api`."


def test_the_page_has_every_name_and_member_that_python_finds(llm):
    names = [f"{module.__name__}.{name}" for module in (kvc, kvc_baselines, kvc_eval) for name in module.__all__]
    assert {*names, "kvc.testing.check_method", "kvc.testing.check_codec"} <= ENTRIES.keys(), "Run `make api`."
    kinds = {name: kind for name in names if inspect.isclass(kind := pkgutil.resolve_name(name.replace(".", ":")))}
    made = {type(one): one for one in (llm, llm.checkpoint, kvc.Ranking(torch.zeros(1, 1, 1), 0))}
    missing = []
    for name, kind in kinds.items():
        members = {*dir(made.get(kind, kind)), *getattr(kind, "__dataclass_fields__", ())} - {*dir(Exception)}
        holders = [other for other, base in kinds.items() if issubclass(kind, base)]
        missing += [
            f"{name}.{member}"
            for member in members
            if not member.startswith("_") and not any(text_of(holder, member) for holder in holders)
        ]
    assert not missing, "Declare each in its class, with a docstring, and run `make api`."


def test_the_page_gives_each_fields_true_default():
    checked = 0
    for name in (name for name in ENTRIES if name.count(".") == 1):
        kind = pkgutil.resolve_name(name.replace(".", ":"))
        for field, written in re.findall(r"^- \*\*`(\w+)`\*\* \(.*?default `(.*?)`\): ", ENTRIES[name], re.MULTILINE):
            if declared := getattr(kind, "__dataclass_fields__", {}).get(field):
                default = declared.default_factory() if declared.default is dataclasses.MISSING else declared.default
                assert eval(written, vars(inspect.getmodule(kind))) == default, (name, field)
                checked += 1
    assert checked > 100


@pytest.mark.parametrize("kind", [kvc.LLM, kvc.Checkpoint])
def test_every_argument_of_a_constructor_is_explained(kind):
    explained = set(re.findall(r"`(\w+)", kind.__init__.__doc__))
    assert inspect.signature(kind).parameters.keys() <= explained


@pytest.mark.parametrize("package", [kvc, kvc_eval])
def test_dir_lists_the_names_that_load_on_first_use(package):
    assert set(package.__all__) <= set(dir(package))


def test_the_examples_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, said = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []

    def run(example, names):
        test = doctest.DocTestParser().get_doctest(example, names, "an example", None, None)
        runner.run(test, out=said.append, clear_globs=False)
        return test.globs

    opening = run(EXAMPLES[0], {"__name__": "__main__"})
    try:
        for example in EXAMPLES[1:]:
            run(example, opening)
    finally:
        kvc_eval.unload()
    assert not said, "".join(said)
    for name in ("kvc.LLM", "kvc.Context", "kvc.Method", "kvc.Codec", "kvc_eval.Task", "kvc_eval.run"):
        assert "```pycon" in ENTRIES[name]


def probe_shapes(llm, layout):
    """What real hooks are shown, by class and member, and the sizes that only they can tell."""
    seen, sizes, total = {}, {}, kvc.AttentionSum()

    def note(view, **results):
        fields = (name for name in dir(view) if not name.startswith("_"))
        found = {name: getattr(view, name) for name in fields} | results
        seen.setdefault(f"kvc.{type(view).__name__}", {}).update(found)

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Evicting(kvc.Method):
        runs_outside_code = False  # so that it is shown the views themselves

        def statistics(self):
            return (total,)

        def latest_queries(self):
            return 5

        def draft_lengths(self):
            return (7,)

        def triggers(self):
            return kvc.Triggers(every=9)

        def score_layer(self, layer):
            some = {"project": layer.project(layer.hidden[:11]), "rotation": layer.rotation(torch.arange(11))}
            note(layer, attention=layer.attention(total), window_attention=layer.window_attention(6), **some)
            return torch.zeros(layer.shape.cache_heads(layout), layer.length)

        def score(self, prompt):
            note(prompt, keys=prompt.keys(0), values=prompt.values(0), attention=prompt.attention(total))
            for draft in prompt.drafts:
                note(draft, attention=draft.attention(total))
                sizes["tokens"] = len(draft.token_ids)
            return prompt.layer_scores

        def allocate(self, ranking, cache_size):
            counts = ranking.by_layer([cache_size] * ranking.layers)
            if ranking.length == 100:
                note(
                    ranking, best=ranking.best(13), ranks=ranking.ranks(), by_layer=counts, compete=ranking.compete(40),
                    shares=ranking.shares([40] * 3), layer_shares=ranking.layer_shares(0, 40),
                    evict_blocks=ranking.evict_blocks(32), round_to_blocks=ranking.round_to_blocks(counts, 32),
                    leaders=ranking.leaders(counts.numpy(), 40), positions=ranking.positions(*torch.ones(2, 11).long()),
                )  # fmt: skip
            return counts

        def rescore(self, held):
            note(held, logits=held.logits())
            sizes["entries"] = int((held.positions >= 0).sum(-1).max())
            return super().rescore(held)

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Reading(kvc.Method):
        def summaries(self):
            return {"mean": lambda keys, values: keys.mean(1)}

        def read(self, view):
            dots = view.dots("mean", view.queries[:, :1].expand(-1, 11, -1))
            note(view, summary=view.summary("mean"), dots=dots)
            sizes["blocks"] = view.position // kvc.BLOCK_SIZE
            return dots[:, 0]

    cells = [kind(cache_size=32, layout=layout) for kind in (Evicting, Reading)]
    for output in llm.stream([kvc.Request(list(range(100)), cells, 12, shows_kept=True)]):
        assert isinstance(output, kvc.Output), output.error
        note(output)
    return seen, sizes


@pytest.mark.parametrize(("layout", "cache_heads"), [("grouped", 2), ("repeated", 8)])
def test_tensors_have_the_shapes_that_the_page_states(llm, layout, cache_heads):
    seen, sizes = probe_shapes(llm, layout)
    sizes |= {"layers": 3, "query heads": 8, "KV heads": 2, "cache heads": cache_heads, "group": 8 // cache_heads}
    sizes |= {"head_dim": 16, "hidden": 48, "query heads * head_dim": 128, "channels": 16, "channels / 2": 8}
    sizes |= {"length": 100, "latest queries": 5, "window": 6, "n": 11, "count": 13}
    checked = 0
    for name, members in seen.items():
        for member, value in members.items():
            text = text_of(name, member) or ""
            assert text, (name, member)
            tensors = value if member in ("project", "rotation") else [value]
            stated = re.findall(r"`\[(.*?)\]`", text)
            for index, tensor in enumerate(found for found in tensors if isinstance(found, torch.Tensor)):
                assert stated, f"{name}.{member} states no shape."
                assert [sizes[axis] for axis in stated[index].split(", ")] == list(tensor.shape), (name, member)
                checked += 1
    assert checked >= 44
