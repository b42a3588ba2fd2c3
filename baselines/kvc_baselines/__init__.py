"""Published methods and codecs, two floors and the kvpress adapter, written against kvc's public interfaces."""

from kvc_baselines.adakv import AdaPyramidKV, AdaSnapKV
from kvc_baselines.critical_kv import CriticalKV
from kvc_baselines.defensive_kv import DefensiveKV
from kvc_baselines.expected_attention import ExpectedAttention
from kvc_baselines.fp8 import FP8
from kvc_baselines.h2o import H2O
from kvc_baselines.keydiff import KeyDiff
from kvc_baselines.kivi import KIVI
from kvc_baselines.kvzip import KVzip
from kvc_baselines.kvzip_plus import KVzipPlus
from kvc_baselines.presses import Press
from kvc_baselines.pyramidkv import PyramidKV
from kvc_baselines.quest import Quest
from kvc_baselines.random import Random
from kvc_baselines.rkv import RKV
from kvc_baselines.snapkv import SnapKV
from kvc_baselines.streaming_llm import StreamingLLM
from kvc_baselines.tova import TOVA
from kvc_baselines.triattention import TriAttention
from kvc_baselines.turboquant import TurboQuant

__all__ = [
    "FP8", "H2O", "KIVI", "RKV", "TOVA", "AdaPyramidKV", "AdaSnapKV", "CriticalKV", "DefensiveKV", "ExpectedAttention",
    "KVzip", "KVzipPlus", "KeyDiff", "Press", "PyramidKV", "Quest", "Random", "SnapKV", "StreamingLLM", "TriAttention",
    "TurboQuant",
]  # fmt: skip
