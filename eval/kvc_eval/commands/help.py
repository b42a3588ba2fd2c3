"""The help of the commands that take Hydra overrides."""

import re

HYDRA_COMMANDS = {
    "run": "Predict and score, skipping what is stored.",
    "bench": "Measure throughput and batch size under a fixed pool.",
    "inspect": "Write one offline page that shows what each method kept of one record's prompt.",
    "fetch": "Download an experiment's model, data and prompts, so that its runs work offline.",
    "serve": "Answer OpenAI's protocol from compressed caches.",
}

_COMMON = """\
  experiment=NAME           {experiment}
  model=NAME                {model}
  model.path=HUB_ID|DIR     a decoder saved by transformers; docs/reference/models.md lists the types
  model.dtype=TYPE          auto, float32, bfloat16 or float16
  model.label=TEXT          its name in the tables
  model.config.KEY=VALUE    replaces a field of the checkpoint's config.json
  model.adapter=HUB_ID|DIR  a PEFT adapter, such as a LoRA, to merge into the weights
  methods=[A,B]             {method}
                            or your own as module.Class, a press as kvpress.KnormPress, and a variant
                            with its settings, as in 'methods=[snapkv,snapkv(window=8)]'
                            codecs, which store entries in fewer bits: {codec}, or module.Class
                            alone, as in 'methods=[kivi(bits=4)]', or in a method: 'kvzip(codec=kivi)'
  method.NAME.KEY=VALUE     a method's setting, such as method.snapkv.window=8 or .key_bits=8
  cache_sizes=[128,256]     budgets: entries a head
  compression_rates=[2,4]   budgets: shares of the prompt
  evicted_shares=[0.5,0.9]  budgets: kvpress's compression_ratio
  engine=kvc|vllm           vllm is the uncompressed reference
  engine.cache_tokens=N     the pool, in tokens of full cache (default: sized by itself)
  engine.eager=true         do without CUDA graphs
  results_dir=DIR           default: results
"""
_RUN = """\
  data=NAME                 longbench (the default), ruler, needle, longbench-v2, infinitebench, scbench,
                            math500, aime, custom, perplexity, or a task of your own as module.Class
  data.path=FILE|DIR|HUB_ID the records (default: the benchmark's pinned copy on the hub)
  data.metric=NAME          for data=custom: f1, rouge, exact, contains, choice, math or module.function
  data.metric=likelihood    for any task: the perplexity of the reference answers, without generating
  data.columns.FIELD=NAME   for data=custom: the column that holds context, question or answer
  data.template=TEXT        for data=custom: the prompt, with {{context}} and {{question}}
  data.stop=[A,B]           strings that end an answer, as in 'data.stop=[\\n,Q:]'
  data.special_tokens=text  a special token that a record quotes stays text
  data.lengths=[4096]       for ruler and needle: generate records of these lengths
  data.continuation=N       for perplexity: the tokens that are scored after a context of each of data.lengths
  subsets=[A,B]             names; for LongBench also the groups paper, all and longbench-e
  limit=N                   the first N records of each subset
  protocol=official|paper   chat wrappers, stop rules and limits
  max_prompt_tokens=N       longer prompts are cut
  max_new_tokens=N          a cap on each subset's own
  new_tokens=N              replaces each subset's own, upward or downward
  chat.thinking=true        let the model think; only what follows its thoughts is scored
  chat.system=TEXT          a system message
  sampling.temperature=T    sample the answers; also sampling.top_p, .top_k and .seed
  sampling.samples=N        answers to each record from one prefill, for avg@N and pass@N
  fidelity=true             also store KL from the full cache, which needs no labels
  question=hidden           compress before the question is seen
  history=own               what a conversation's later turns see: reference, own or none
  shards=N [shard=I]        split by record; without shard=, a sweep of all N
  gpus=N                    a process for each of this machine's GPUs
  recompute=[NAME]          set that method's stored rows aside, and compute them anew
  report=true               end by writing the report

examples:
  kvc {command} experiment=demo
  kvc {command} experiment=table2 limit=20
  kvc {command} model=smollm2-135m data=custom data.path=mine.csv data.metric=f1
"""
_OWN = {
    "run": _RUN + "  kvc run -m experiment=table2 shards=16 hydra/launcher=submitit_slurm\n",
    "fetch": _RUN,
    "inspect": """\
  record=N                  counted from 0, with the subsets taking turns (default: 0)
  out=FILE, --out FILE      default: inspect.html

It takes the other overrides of `kvc run` too, and stores no results.

examples:
  kvc inspect experiment=demo cache_sizes=[32] record=3
""",
    "serve": """\
  host=ADDRESS, port=N      default: 127.0.0.1 and 8000; port=0 takes a free one
  served_name=TEXT          what requests call the model (default: its hub id or folder)
  allow_keyless=true        listen beyond this machine although KVC_API_KEY is not set
  chat.thinking=true        let the model think
  chat.system=TEXT          the system message of requests that have none
  max_body_bytes=N          default: 8 MiB
  max_prompt_tokens=N       default: the model's context
  max_choices=N             a request's prompts times its n (default: 128)
  max_queue=N               answers waiting, running or being sent (default: 1024)
  max_contexts=N            contexts kept for later requests (default: 64)
  client_timeout=SECONDS    for a body to arrive, and for a client to read on (default: 60)

A request's `cell`, such as snapkv@128, picks among the methods and budgets, and the first is the default.
With KVC_API_KEY in the environment, every route but /health needs that key.

examples:
  kvc serve model=smollm2-135m 'methods=[kvc-w8-l2,full]' 'cache_sizes=[128,512]'
""",
    "bench": """\
  input_tokens=[500,1000]   prompt lengths
  output_tokens=N           default: 500
  prompts=N                 default: 256
  repeats=N                 default: 3

examples:
  kvc bench experiment=throughput-l4
  kvc bench model=gpt2 input_tokens=[500] output_tokens=32 prompts=16 engine.cache_tokens=2048
""",
}


def hydra_help(command: str) -> str:
    import textwrap

    from kvc_eval.config import shipped_names

    indent = " " * 28
    groups = {
        group: textwrap.fill(", ".join(shipped_names(group)), 100, initial_indent=indent, subsequent_indent=indent,
                             break_on_hyphens=False).lstrip()
        for group in ("experiment", "model", "method", "codec")
    }  # fmt: skip
    common = _COMMON.format(**groups)
    if command == "serve":
        common = re.sub(
            r"^  (experiment=|engine=|results_dir=|model\.label=).*?\n(?=  \S|\Z)", "", common, flags=re.M | re.S
        )
    return (
        f"usage: kvc {command} [-m] [--cfg job] [KEY=VALUE ...]\n\n{HYDRA_COMMANDS[command]}\n\n"
        "-m sweeps over values with commas; --cfg job prints every key with its value.\n\n"
        f"overrides:\n{common}{_OWN[command].format(command=command)}"
    )
