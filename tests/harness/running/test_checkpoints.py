"""What a checkpoint's files ask for is done, said or refused."""

import os
import shutil

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import tiny
from support import edit_json, stored_lines, stored_notices


@pytest.fixture
def run(one_run, own_model):
    return lambda *overrides, **options: one_run(f"model.path={own_model}", *overrides, **options)


@pytest.fixture
def answers(one_run, tmp_path):
    def of(folder, *overrides):
        results = tmp_path / f"answers-{len(list(tmp_path.glob('answers-*')))}"
        one_run(f"model.path={folder}", "max_new_tokens=12", f"results_dir={results}", *overrides)
        return [row["pred"] for row in stored_lines(results)]

    return of


def edit_weights(folder, change):
    tensors = load_file(folder / "model.safetensors")
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


@pytest.mark.parametrize(
    ("file", "fields", "notice"),
    [
        ("generation_config.json", {"repetition_penalty": 1.5}, "repetition_penalty=1.5"),
        ("generation_config.json", {"suppress_tokens": [5], "do_sample": True}, "suppress_tokens=[5]"),
        ("config.json", {"dual_chunk_attention_config": {"chunk_size": 8}}, "dual_chunk_attention_config"),
        ("config.json", {"rope_theta": 7.0}, "two RoPE bases"),
        ("tokenizer_config.json", {"add_bos_token": False}, "add_bos_token=false"),
    ],
)
def test_a_setting_that_is_not_followed_is_said_once_and_stored(run, own_model, tmp_path, file, fields, notice):
    edit_json(own_model / file, **fields)
    assert run().count(notice) == 1 and notice in stored_notices(tmp_path)


def test_a_plain_checkpoint_has_nothing_to_be_said(run):
    assert "note:" not in run()


def test_broken_generation_settings_are_refused(run, own_model):
    (own_model / "generation_config.json").write_text('{"eos_token_id": [257, 258],}')
    assert "generation_config.json is not valid JSON" in run(fails=True)


def test_a_scaling_block_keeps_the_base_in_the_file_and_as_an_override(answers, tmp_path):
    base, yarn = {"rope_theta": 1e6}, {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024}
    expected = answers(tiny.save(tmp_path / "whole", "qwen2", rope_parameters=base | yarn))
    plain = tiny.save(tmp_path / "plain", "qwen2", rope_parameters=base | {"rope_type": "default"})
    overrides = [f"model.config.rope_scaling.{name}={value}" for name, value in yarn.items()]
    assert answers(plain, *overrides) == expected != answers(plain)
    edit_json(plain / "config.json", rope_scaling=yarn)
    assert answers(plain) == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+model.config.rms_norm_epss=1", "Did you mean rms_norm_eps?"),
        ("model.config.rope_scaling.facter=2", "Did you mean factor?"),
        ("model.config.intermediate_size=64", "but the config makes it"),
    ],
)
def test_a_wrong_config_override_is_refused(run, override, message):
    assert message in run(override, fails=True)


def test_an_adapter_is_applied_or_refused(run, answers, own_model, tiny_model, tmp_path):
    torch.manual_seed(1)
    lora = peft.LoraConfig(r=4, lora_alpha=64, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
    peft.get_peft_model(tiny.model(), lora).save_pretrained(tmp_path / "lora")
    added = load_file(tmp_path / "lora/adapter_model.safetensors")

    def merge(tensors):
        for name in (name for name in added if "lora_A" in name):
            target = name.removeprefix("base_model.model.").replace(".lora_A", "")
            tensors[target] = tensors[target] + 64 / 4 * added[name.replace("lora_A", "lora_B")] @ added[name]

    edit_weights(shutil.copytree(own_model, tmp_path / "merged"), merge)
    shutil.copytree(tmp_path / "lora", own_model, dirs_exist_ok=True)
    assert f"add model.adapter={own_model}" in run(fails=True)
    assert "Set model.adapter=" in run(f"model.path={tmp_path}/lora", fails=True)
    expected = answers(tmp_path / "merged")
    assert answers(own_model, f"model.adapter={own_model}") == expected != answers(tiny_model())
    assert answers(tiny_model(), f"model.adapter={tmp_path}/lora") == expected
    other = f"model.path={tiny_model(num_hidden_layers=2)}"
    assert "does not match the model" in run(other, f"model.adapter={tmp_path}/lora", fails=True)


@pytest.mark.parametrize("kind", ["TokenizersBackend", "Qwen2Tokenizer", "LlamaTokenizer"])
def test_a_tokenizer_without_its_vocabulary_is_refused(run, own_model, tmp_path, kind):
    (own_model / "tokenizer.json").unlink()
    edit_json(own_model / "tokenizer_config.json", tokenizer_class=kind)
    assert "Restore its tokenizer.json" in run(fails=True) and not (tmp_path / "results").exists()


def test_shards_beside_a_single_file_are_refused(run, own_model, tmp_path):
    tiny.model().save_pretrained(tmp_path / "shards", max_shard_size="100KB")
    shutil.copytree(tmp_path / "shards", own_model, dirs_exist_ok=True)
    said = run(fails=True)
    assert "model.safetensors, and shards (model.safetensors.index.json, model-00001" in said
    (own_model / "model.safetensors").unlink()
    assert "Computed 2" in run()


def test_tensors_that_the_config_does_not_expect_are_refused(run, own_model):
    edit_weights(own_model, lambda tensors: tensors.update({"v_head.weight": torch.ones(48)}))
    assert "unused, such as v_head.weight" in run()
    edit_weights(own_model, lambda tensors: tensors.update({"model.layers.0.self_attn.q_proj.bias": torch.ones(128)}))
    assert "does not expect, such as model.layers.0.self_attn.q_proj.bias" in run(fails=True)


def test_weights_edited_in_place_are_refused(one_run, kvc_terminal, tmp_path):
    folder = tiny.save(tmp_path / "model", vocab_size=60_000)  # large enough for an edit to miss the key's samples
    path, job = folder / "model.safetensors", f"model.path={folder}"
    one_run(job)
    before, step = path.stat(), path.stat().st_size // 1024 + 1
    with path.open("r+b") as file:
        file.seek((100 * step + 8192) // 4 * 4)
        file.write(bytes(48 * 4))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    said = one_run(job, fails=True)
    assert "weights have changed" in said and "To start afresh" in said
    assert "Computed 2" in one_run(job, f"results_dir={tmp_path}/results/new")
    assert "two versions of the model's weights" in kvc_terminal("score", tmp_path / "results", fails=True)


def test_weights_are_hashed_once(run, monkeypatch):
    run()
    monkeypatch.delattr("kvc.checkpoint.hashes.tqdm")  # every reading of a whole file draws a bar
    assert "Computed nothing" in run()


def test_a_family_that_transformers_does_not_know_is_named(run, own_model):
    edit_json(own_model / "config.json", model_type="internlm2")
    said = run(fails=True)
    assert "internlm2, which the installed transformers does not support" in said and "whole" not in said


def test_a_model_too_large_for_the_host_is_refused_before_its_weights_are_read(run, own_model):
    sizes = {"hidden_size": 16384, "intermediate_size": 53248, "num_hidden_layers": 1260, "num_attention_heads": 128}
    transformers.LlamaConfig(vocab_size=tiny.VOCAB, **sizes).save_pretrained(own_model)
    said = run("engine.device=cpu", fails=True)
    assert "GiB in float32, and this host has" in said and "model.dtype=bfloat16" in said


@pytest.mark.parametrize(
    ("family", "fields", "unread"),
    [
        (
            "gemma3_text",
            {"rope_local_base_freq": 10000, "sliding_window_pattern": 6, "cache_implementation": "hybrid"},
            [],
        ),
        ("gpt_neox", {"rotary_pct": 0.25, "rotary_emb_base": 10000}, []),
        ("llama", {"rope_local_base_freq": 10000, "rotary_pct": 0.25}, ["rope_local_base_freq", "rotary_pct"]),
    ],
)
def test_a_field_that_only_a_familys_code_reads_gets_no_note(family, fields, unread):
    from transformers import AutoConfig

    from kvc.checkpoint.unheeded import in_config

    said = " ".join(in_config(fields, AutoConfig.for_model(family, **fields)).values())
    assert [name for name in fields if name in said] == unread
