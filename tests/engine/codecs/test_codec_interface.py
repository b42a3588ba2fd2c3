"""What a codec's author meets: packing, how bytes are counted, the errors, and `check_codec`."""

import inspect
from dataclasses import dataclass, field

import pytest
import torch

import kvc
import kvc_baselines as baselines
from examples.int4 import Int4

import tiny
from support import ROOT

PROMPT = tiny.prompt(40)


@pytest.fixture(scope="module")
def llm(tiny_model):
    return kvc.LLM(tiny_model(), "float32", "cpu")


@pytest.mark.parametrize("bits", range(1, 9))
def test_packed_bits_are_those_of_one_long_integer(bits):
    for count in (0, 1, 7, 16, 19):
        codes = torch.randint(2**bits, (2, count), generator=torch.Generator().manual_seed(count))
        packed = kvc.pack_bits(codes, bits)
        for row, own in zip(codes.tolist(), packed.tolist(), strict=True):
            number = sum(code << bits * place for place, code in enumerate(row))
            assert bytes(own) == number.to_bytes(-(-count * bits // 8), "little")
        assert kvc.unpack_bits(packed, bits, count).tolist() == codes.tolist()


def test_packing_refuses_what_it_cannot_hold():
    for code, bits in ((16, 4), (-1, 8), (256, 8), (0.5, 4), (torch.nan, 4), (1, 9), (1, 0)):
        with pytest.raises(kvc.KVCError, match="whole number"):
            kvc.pack_bits(torch.tensor([code]), bits)
    with pytest.raises(kvc.KVCError, match="at most 2"):
        kvc.unpack_bits(torch.zeros(1, dtype=torch.uint8), 4, 3)


@dataclass(frozen=True, kw_only=True)
class Faulty(Int4):
    """In layer 1 it passes one hook's result through `change`: for the prompt, or only for `later` tokens."""

    hook: str
    change: object
    later: bool = False

    def stay_wide(self, keys, values, layer, layers):
        return self._changed("stay_wide", (0, 0), layer, keys)

    def encode(self, keys, values, layer):
        return self._changed("encode", super().encode(keys, values, layer), layer, keys.shape[1])

    def decode(self, stored, layer):
        return self._changed("decode", super().decode(stored, layer), layer, stored["codes"].shape[2])

    def _changed(self, hook, result, layer, entries):
        return self.change(result) if (hook, layer, entries == 1) == (self.hook, 1, self.later) else result


@pytest.mark.parametrize(
    ("hook", "change", "message"),
    [
        ("encode", lambda stored: [*stored.values()], "encode gave a list"),
        ("encode", lambda stored: stored | {"scale": 0.5}, "encode gave 'scale' as a float, not a tensor,"),
        ("encode", lambda stored: stored | {"few": torch.eye(2).to_sparse()}, "encode gave 'few' as a tensor that .*"),
        ("encode", lambda stored: 1 / 0, "encode failed"),
        ("decode", lambda both: both[0], r"decode gave \(2, \d+, 16\)"),
        ("decode", lambda both: (both[0], both[1][..., :1]), r"decode gave \(2, \d+, 16\) and \(2, \d+, 1\)"),
        ("decode", lambda both: (both[0].numpy(), both[1]), "decode gave a ndarray and .*"),
        ("decode", lambda both: (both[0], both[1] * torch.nan), "decode gave values that hold NaN or infinity"),
        ("stay_wide", lambda _: 4, "stay_wide gave 4"),
    ],
)
def test_a_fault_names_the_codec_and_the_layer_and_fails_only_its_cell(llm, hook, change, message):
    early, late = (Faulty(hook=hook, change=change, later=later) for later in (False, True))
    cells = [None, early, late, baselines.KeyDiff(cache_size=8, codec=early)]
    full, *failures = sorted(llm.stream([kvc.Request(PROMPT, cells, 2, question_ids=[1, 2])]), key=lambda r: r.cell)
    assert len(full.token_ids) == 2 and len(failures) == 3 and llm.pool.used == 0
    for failure in failures:
        with pytest.raises(kvc.KVCError, match=rf"^Faulty\.{message} in layer 1\. \w"):
            raise failure.error


def test_each_tensor_counts_by_its_elements_and_a_view_brings_nothing_along(llm):
    class Viewing(kvc.Codec):
        def encode(self, keys, values, layer):
            keys.extra = values
            return {"keys": keys, "again": keys, "column": values[..., :1], "spread": values[:1, :, 0].expand(2, -1)}

        def decode(self, stored, layer):
            assert all(x.untyped_storage().nbytes() == x.nbytes and not vars(x) for x in stored.values())
            return stored["keys"], stored["column"].expand(-1, -1, 16)

    assert llm.generate([PROMPT], Viewing(), 1)[0].kv_bytes == 6 * 40 * (16 + 16 + 1 + 1) * 4


def test_what_encode_leaves_on_the_codec_does_not_reach_decode(llm):
    class Stashing(kvc.Codec):
        def encode(self, keys, values, layer):
            self.stash = keys, values
            return {}

        def decode(self, stored, layer):
            return self.stash

    with pytest.raises(kvc.KVCError, match=r"Stashing\.decode failed in layer 0\. AttributeError"):
        llm.generate([PROMPT], Stashing(), 1)


@dataclass(frozen=True, kw_only=True)
class Smuggling(kvc.Codec):
    aside: dict = field(default_factory=dict)

    def encode(self, keys, values, layer):
        self.aside[int(keys.sum() * 1000)] = keys, values
        return {"ticket": (keys.sum() * 1000).long()}

    def decode(self, stored, layer):
        return self.aside[int(stored["ticket"])]


class Dithering(Int4):
    def encode(self, keys, values, layer):
        return super().encode(keys + torch.rand_like(keys) / 10, values, layer)


class Swapping(Int4):
    def decode(self, stored, layer):
        return super().decode(stored, layer)[::-1]


class Outliers(Int4):
    def encode(self, keys, values, layer):
        return super().encode(keys, values, layer) | {"outliers": keys[keys.abs() > 3]}


@pytest.mark.parametrize(
    ("codec", "message"),
    [
        (Smuggling(), "needs more in layer 0 than the tensors"),
        (Dithering(), "another result in layer 0 the second time"),
        (Swapping(), "unlike those that were encoded"),
        (Outliers(), "bytes on a budget of"),
        (Int4, "is not a codec"),
    ],
)
def test_check_codec_says_what_is_wrong(llm, codec, message):
    with pytest.raises(AssertionError, match=message):
        kvc.testing.check_codec(codec, llm, [150])


@dataclass(frozen=True, kw_only=True)
class Misspelt(Int4):
    def stays_wide(self, keys, values, layer, layers):
        return 8, 8


@dataclass(frozen=True, kw_only=True)
class Untyped(baselines.KIVI):
    bits = 4


@pytest.mark.parametrize(
    ("codec", "message"), [(Misspelt(), "Did you mean stay_wide"), (Untyped(), "Write bits: int = 4")]
)
def test_a_part_without_effect_fails_the_check_and_is_said_in_a_run(tmp_path, codec, message):
    with pytest.raises(AssertionError, match=message):
        kvc.testing.check_codec(codec)
    said = []
    with kvc.LLM(tiny.save(tmp_path), say=lambda _, notice: said.append(notice)) as llm:
        llm.generate([tiny.prompt(20)], codec, max_new_tokens=1)
    assert any(message in notice for notice in said)


def test_the_manuals_codec_is_the_example_and_passes(llm):
    assert inspect.getsource(Int4) in (ROOT / "docs/guides/own-codec.md").read_text()
    kvc.testing.check_codec(Int4(), llm, [150])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: baselines.SnapKV(cache_size=64, codec=Int4(), key_bits=8), "both a codec, Int4, and key_bits"),
        (lambda: kvc.KVCCompact(cache_size=64, codec=Int4()), "codec or both bits to null"),
        (lambda: baselines.SnapKV(cache_size=64, codec="kivi"), r"must be a kvc\.Codec"),
        (lambda: kvc.KeepAll(codec=Int4(), cache_size=64), "no budget"),
        (lambda: baselines.KIVI(group_size=48), "must divide"),
        (lambda: baselines.KIVI(bits=9), "from 1 to 8"),
        (lambda: baselines.TurboQuant(key_bits=5), "2, 3, 4 or 8"),
        (lambda: baselines.FP8(format="e4m4"), "Did you mean e4m3"),
        (lambda: baselines.FP8(scale=0), "above 0"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(kvc.KVCError, match=message):
        make()
