"""The limits that were in force, as headings state them."""

from collections.abc import Sequence
from typing import Any

from kvc_eval.io.messages import span
from kvc_eval.tasks.layout import Layout
from kvc_eval.tasks.likelihood import LIKELIHOOD


def settings_in_force(
    settings: dict[str, Any], in_force: dict[str, Any], subsets: Sequence[str], layout: Layout
) -> dict[str, Any]:
    """A run's settings, with what was in force in place of what was asked for."""
    if "engine" not in settings:  # imported
        return dict(settings)
    own = [settings.get("new_tokens") or layout.heading(subset).new_tokens or 0 for subset in subsets]
    shown = settings | {"max_new_tokens": span(min(count, settings["max_new_tokens"] or count) for count in own)}
    if all(subset in in_force for subset in subsets):
        shown["max_prompt_tokens"] = span(in_force[subset]["max_prompt_tokens"] for subset in subsets)
        shown["wrapper"] = " or ".join(sorted({in_force[subset]["wrapper"] for subset in subsets}))
    return shown


def describe_limits(
    settings: dict[str, Any], in_force: dict[str, Any], subsets: Sequence[str], layout: Layout
) -> list[str]:
    """For a heading: the limits that the user or the protocol set."""
    shown, parts = settings_in_force(settings, in_force, subsets, layout), []
    if settings["max_prompt_tokens"]:
        unsure = "" if all(subset in in_force for subset in subsets) else " or the model's context"
        parts.append(f"prompts up to {shown['max_prompt_tokens']} tokens{unsure}")
    if (settings["max_new_tokens"] or settings.get("new_tokens")) and settings.get("metric") != LIKELIHOOD:
        parts.append(f"at most {shown['max_new_tokens']} new tokens")
    return parts
