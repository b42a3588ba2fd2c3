"""Our methods, and kvpress's scorers inside our prefill, against kvpress's own pipeline."""

import contextlib
import random
import string
from dataclasses import dataclass

import kvpress
import pytest
import torch

import kvc
import kvc_baselines as baselines

from support import ROOT, WORDS, stored_lines, write_lines

QUESTION = " Which word comes first?"
OURS = {
    "kvzip": (
        lambda **budget: baselines.KVzip(chunk_size=200, **budget),
        lambda r: kvpress.KVzipPress(r, chunk_size=200),
    ),
    "kvzip-plus": (
        lambda **budget: baselines.KVzipPlus(chunk_size=200, **budget),
        lambda r: kvpress.KVzipPress(r, chunk_size=200, kvzip_plus_normalization=True),
    ),
    "expected-attention": (baselines.ExpectedAttention, kvpress.ExpectedAttentionPress),
    "critical-kv": (baselines.CriticalKV, lambda ratio: kvpress.CriticalAdaKVPress(kvpress.SnapKVPress(ratio))),
    "keydiff": (baselines.KeyDiff, kvpress.KeyDiffPress),
    "tova": (baselines.TOVA, kvpress.TOVAPress),
}
EXACT = [
    "Knorm",
    "KeyDiff",
    "CUR",
    "StreamingLLM",
    "SnapKV",
    "TOVA",
    "PyramidKV",
    "ExpectedAttention",
    "Cap",
    "NonCausalAttn",
]


@dataclass
class HerPress(kvpress.ScorerPress):
    def score(self, module, hidden_states, keys, values, attentions, kwargs):
        queries = kvpress.utils.get_prerope_query_states(module, hidden_states).unflatten(1, (keys.shape[1], -1))
        return queries.norm(dim=-1).mean(2) + self.compression_ratio * values.norm(dim=-1)


class Pair:
    """One model in both engines."""

    def __init__(self, folder, theirs, characters, context=None):
        self.theirs, self.llm = theirs, kvc.LLM(folder, "float32", say=lambda *_: None)
        self.context = context or " ".join(random.Random(0).choices(WORDS[:-1], k=characters))[:characters]
        ids = theirs.preprocess(self.context, [QUESTION], "", 10_000)
        self.ids, self.question = ids["context_ids"][0].tolist(), ids["questions_ids"][0][0].tolist()

    def ours(self, method):
        stops = self.llm.checkpoint.end_token_ids
        request = kvc.Request(
            self.ids, [method], 8, stops, question_ids=self.question, ignore_first_stop=True, shows_kept=True
        )
        [output] = self.llm.stream([request])
        if isinstance(output, kvc.Failure):
            raise output.error
        return output

    def kvpress(self, press):
        """Its text, and what it kept."""
        layers, shape, kept = self.theirs.model.model.layers, self.llm.shape, {}
        compress = press.compress

        def watched(module, hidden, keys, values, *rest):
            new = compress(module, hidden, keys, values, *rest)
            kept[module.layer_idx] = (keys[0, :, :, None, :4] == new[0][0, :, None, :, :4]).all(-1).any(-1)
            return new

        def fit_mask(module, _, options):
            """transformers sizes the mask by the first layer, which fails where layers keep different counts."""
            if options["attention_mask"] is not None:
                held = options["past_key_values"].get_seq_length(module.layer_idx) + options["hidden_states"].shape[1]
                options["attention_mask"] = options["attention_mask"][..., -held:]

        press.compress = watched
        with contextlib.ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.self_attn.register_forward_pre_hook(fit_mask, with_kwargs=True))
            text = self.theirs(self.context, question=QUESTION, press=press, max_new_tokens=8)["answer"]
        for index, layer in enumerate(layers):
            mask = kept.setdefault(index, torch.ones(shape.kv_heads, len(self.ids), dtype=torch.bool))
            if masked := getattr(layer.self_attn, "masked_key_indices", None):
                mask[masked[1], masked[2]] = False
        return text, torch.stack([kept[index] for index in range(len(layers))])


@pytest.fixture(scope="module")
def qwen3(tiny_model, pipeline):
    folder = tiny_model("qwen3", head_dim=128, num_attention_heads=4, max_position_embeddings=2048)
    return Pair(folder, pipeline(folder), 420)


@pytest.fixture(scope="module")
def real(smollm2, pipeline):
    return Pair(smollm2, pipeline(smollm2), 1300)


def assert_same(output, text, kept):
    assert output.kept.sum() == kept.sum() < kept.numel()
    assert (output.kept != kept).sum() <= 0.002 * kept.sum(), "more than near-ties differ"
    assert output.text == text


@pytest.mark.parametrize("share", [0.5, 0.7])
@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("model", ["qwen3", "real"])
def test_our_methods_keep_what_kvpress_keeps(model, name, share, request):
    pair, (ours, theirs) = request.getfixturevalue(model), OURS[name]
    assert_same(pair.ours(ours(evicted_share=share)), *pair.kvpress(theirs(share)))


MAKERS = {name: getattr(kvpress, f"{name}Press") for name in EXACT} | {
    "CriticalKV": lambda ratio: kvpress.CriticalKVPress(kvpress.SnapKVPress(ratio)),
    "AdaKV": lambda ratio: kvpress.AdaKVPress(kvpress.ExpectedAttentionPress(ratio)),
    "Random": lambda ratio: kvpress.RandomPress(ratio, seed=3),
    "hers": HerPress,
}


@pytest.mark.parametrize("share", [0.4, 0.7])
@pytest.mark.parametrize("name", MAKERS)
def test_a_press_gives_its_own_text_through_the_adapter(name, share, qwen3):
    if name in ("Knorm", "hers"):  # in the first layer, a token has the same norms wherever it stands
        qwen3 = Pair(qwen3.llm.checkpoint.name, qwen3.theirs, 0, string.ascii_uppercase + string.digits + "()[]{}+-*/")
    output = qwen3.ours(baselines.Press(press=MAKERS[name](0.0), evicted_share=share))
    assert_same(output, *qwen3.kvpress(MAKERS[name](share)))


@pytest.mark.parametrize("name", ["LagKV", "LeverageScore", "Compactor"])
def test_a_press_that_ties_or_draws_keeps_the_same_scores(name, qwen3, monkeypatch):
    kind, scores = getattr(kvpress, f"{name}Press"), []
    score = kind.score

    def seeded(self, module, *arguments, **options):
        torch.manual_seed(module.layer_idx)
        scores.append(score(self, module, *arguments, **options))
        return scores[-1]

    monkeypatch.setattr(kind, "score", seeded)
    ours, (_, theirs) = qwen3.ours(baselines.Press(press=kind(), evicted_share=0.4)).kept, qwen3.kvpress(kind(0.4))
    own, their_own = torch.cat(scores).chunk(2)
    kept = [s[mask].view(*mask.shape[:2], -1).sort().values for s, mask in ((own, ours), (their_own, theirs))]
    torch.testing.assert_close(*kept, atol=2e-3, rtol=1e-3)


def test_budgets_share_a_scorer_only_if_it_does_not_read_the_ratio(qwen3):
    for make in (kvpress.KnormPress, kvpress.StreamingLLMPress, MAKERS["CriticalKV"], HerPress, kvpress.CompactorPress):
        kvc.testing.check_method(baselines.Press(press=make(0.0), evicted_share=0.5), qwen3.llm, [150])
    keys = [
        {baselines.Press(press=make(), cache_size=n).ranking_key() for n in (8, 9)} for make in [kvpress.KnormPress]
    ]
    assert len(keys[0]) == 1


def test_the_docs_say_of_every_press_whether_it_runs():
    runs, rest = (
        (ROOT / "docs/guides/kvpress.md").read_text().split("## Presses that run")[1].split("## Presses that do not")
    )
    presses = {name: kind for name, kind in vars(kvpress).items() if baselines.presses.is_press(kind)}
    assert len(presses) >= 44
    for name in presses.keys() - {"BasePress", "ScorerPress"}:
        assert f"`{name}`" in (rest if baselines.presses.why_not(presses[name]) else runs), name


def test_presses_are_named_on_the_command_line(kvc_terminal, tiny_model, tmp_path):
    data = write_lines(tmp_path / "a.jsonl", [{"context": "word " * 40, "question": "q", "answer": "a"}])
    job = (
        "run",
        f"model.path={tiny_model()}",
        "data=custom",
        f"data.path={data}",
        f"results_dir={tmp_path}/r",
        "new_tokens=2",
    )
    names = ["kvpress.KnormPress", "kvpress.SnapKVPress", "kvpress.AdaKVPress(kvpress.SnapKVPress(window_size=8))"]
    chosen = f"methods=[{','.join(names)}]", "evicted_shares=[0.5,0.75]", "method.kvpress.SnapKVPress.window_size=16"
    assert "6 predictions from 1 prefill " in kvc_terminal(*job, *chosen)
    assert {row["method"] for row in stored_lines(tmp_path / "r")} == set(names)
    assert "Computed nothing" in kvc_terminal(*job, *chosen)
    for name in ("ThinKPress", "KVzipPress", "ObservedAttentionPress", "ChunkKVPress"):
        assert f"{name} cannot run inside our prefill" in kvc_terminal(*job, f"methods=[kvpress.{name}]", fails=True)
