"""An answer's text, token by token, against the decoding of all its tokens at once."""

import functools
import random

import pytest

from kvc import decode_tokens
from kvc_eval.serving.text import AnswerText, Detokeniser
from kvc_eval.serving.vocabulary import Vocabulary

import tiny

WORDS = ["river", " stone", " ", "  ", "é", "漢", "🙂", "\n", "so", "\ufffd"]


@functools.cache
def tokenizer_of(kind):
    return tiny.tokenizer() if kind == "bytes" else tiny.sentencepiece_tokenizer()[0]


def encode(tokenizer, text):
    return tokenizer(text, add_special_tokens=False)["input_ids"]


def read(decode, token_ids, stops=()):
    answer = AnswerText(Detokeniser(decode), stops, (), len(token_ids))
    next((count for count in range(len(token_ids) + 1) if answer.read(token_ids[:count])), None)
    return answer.tokens


@pytest.mark.parametrize("kind", ["bytes", "sentencepiece"])
def test_pieces_join_to_the_text_and_split_no_character(kind):
    tokenizer = tokenizer_of(kind)
    decode = functools.partial(decode_tokens, tokenizer)
    for generator in map(random.Random, range(60)):
        token_ids = encode(tokenizer, "".join(generator.choices(WORDS, k=12)))
        for silent in (tokenizer.eos_token_id, tokenizer.bos_token_id, len(tokenizer) + 5):
            token_ids.insert(generator.randrange(len(token_ids)), silent)
        assert "".join(token.shown for token in read(decode, token_ids)) == decode(token_ids)


def test_bytes_that_are_no_text_decode_as_they_do_at_once():
    decode = functools.partial(decode_tokens, tokenizer_of("bytes"))
    high = encode(tokenizer_of("bytes"), "é漢🙂")
    for generator in map(random.Random, range(60)):
        token_ids = generator.choices(generator.choice([high, range(259)]), k=60)
        assert "".join(token.shown for token in read(decode, token_ids)) == decode(token_ids)


@pytest.mark.parametrize("unit", ["a", "漢", "\ufffd", "</s>"])
def test_the_work_for_a_token_does_not_grow_with_the_answer(unit):
    tokenizer, sizes = tokenizer_of("bytes"), []
    token_ids = encode(tokenizer, unit * 200)
    read(lambda ids: sizes.append(len(ids)) or decode_tokens(tokenizer, ids), token_ids, ["aab"])
    assert max(sizes) <= 17 and len(sizes) <= 3 * len(token_ids)


def test_an_answer_ends_at_the_token_that_completes_a_stop_string_and_shows_none_of_it():
    pieces = ["a", "b", "ab", "ba", "aab", "c"]

    def decode(token_ids):
        return "".join(pieces[token] for token in token_ids)

    reasons = set()
    for generator in map(random.Random, range(300)):
        token_ids = generator.choices(range(6), k=8)
        stops = ["".join(generator.choices("abc", k=generator.randint(2, 5))) for _ in range(2)]
        texts = [decode(token_ids[:count]) for count in range(1, 9)]
        text = next((text for text in texts if any(stop in text for stop in stops)), texts[-1])
        cuts = [text.find(stop) for stop in stops if stop in text]
        tokens = read(decode, token_ids, stops)
        assert "".join(token.shown for token in tokens) == text[: min(cuts, default=None)]
        assert [token.finish_reason for token in tokens] == [None] * texts.index(text) + ["stop" if cuts else "length"]
        reasons.add(tokens[-1].finish_reason)
    assert reasons == {"stop", "length"}


def test_text_is_held_back_only_while_it_could_begin_a_stop_string():
    tokens = read(lambda ids: "".join(map(chr, ids)), list(b"xaabyab"), ["abc"])
    assert [token.shown for token in tokens] == ["x", "", "a", "", "aby", "", "ab"]


@pytest.mark.parametrize("kind", ["bytes", "sentencepiece"])
def test_the_bytes_of_tokens_join_to_their_text(kind):
    tokenizer, text = tokenizer_of(kind), " river 漢🙂 stone"
    spelt = [Vocabulary(tokenizer).spell(token) for token in encode(tokenizer, text)]
    assert b"".join(raw for _, raw in spelt).decode() == text and ("bytes:\\xe6", b"\xe6") in spelt
