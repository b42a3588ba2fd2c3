"""Round numbers for an axis."""

import math

from matplotlib import ticker


def round_ticks(low: float, high: float, log: bool = False, whole: bool = False, most: int = 8) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten. A logarithmic axis that spans little gets evenly spaced ones."""
    if log:
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for digits in ((1, 2, 5), (1, 3), (1,)):
            ticks = [tick for power in powers for digit in digits if low <= (tick := float(f"{digit}e{power}")) <= high]
            if len(ticks) <= most:
                break
        if len(ticks) >= 3:
            return ticks[:: math.ceil(len(ticks) / most)]
    locator = ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2)
    return [float(f"{tick:.12g}") + 0.0 for tick in locator.tick_values(low, high) if low <= tick <= high]


def tick_text(value: float) -> str:
    """In full, with no offset or power to look up elsewhere, unless that would take many zeros."""
    text = f"{value:,.12g}" if abs(value) < 1e7 else f"{value:.12e}".replace("e+0", "e").replace("e+", "e")
    digits, mark, power = text.partition("e")
    if mark and "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    return f"{digits}{mark}{power}".replace("-", "−")
