"""Published eviction methods and two floors, written against kvc's public method interface."""

from kvc_baselines.adakv import AdaPyramidKV, AdaSnapKV
from kvc_baselines.h2o import H2O
from kvc_baselines.pyramidkv import PyramidKV
from kvc_baselines.random import Random
from kvc_baselines.snapkv import SnapKV
from kvc_baselines.streaming_llm import StreamingLLM

__all__ = ["H2O", "AdaPyramidKV", "AdaSnapKV", "PyramidKV", "Random", "SnapKV", "StreamingLLM"]
