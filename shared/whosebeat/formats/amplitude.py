"""Whether numbers can be an ECG in millivolts. It catches a unit that is wrong by a hundred or more."""

import numpy as np

# A QRS spans 0.2 to 6 mV. The coarsest converters in use give 200 counts a millivolt.
_LARGEST_SWING_MV = 25.0
_SMALLEST_SWING_MV = 0.01
_FINEST_STEP_MV = 1e-4  # A flat line from a real converter moves in coarser steps, and is left to pass.
_BLOCK_S = 2.0
_BLOCKS = 64
_LEAST_ALIVE = 0.05


def scale_fault(rows: list[np.ndarray], fs: float, factors: list[float], *, live: bool) -> str | None:
    """Say what is wrong with the size of `rows` times `factors`, if anything.

    A `live` chunk may be all artefact or all flat, so only whole counts are a fault there.
    """
    blocks = [_blocks(row, fs) for row in rows]
    swings = [
        factor * np.array([float(block.max()) - float(block.min()) for block in own])
        for own, factor in zip(blocks, factors, strict=True)
        if own
    ]
    if not swings:
        return None
    typical = [float(np.median(swing)) for swing in swings]
    # One lead may be off; in a file of two, one in the wrong unit is likelier than that it swings so.
    # A wrong unit is wrong throughout, which a burst of artefact is not.
    quiet = [float(np.quantile(swing, 0.1)) for swing in swings]
    large = float(np.median(quiet)) if live or len(quiet) > 2 else max(quiet)
    if large > _LARGEST_SWING_MV:
        if all(np.abs(block - np.rint(block)).max() < 1e-3 for own in blocks for block in own):
            return f"whole numbers that swing by {large:,.0f} mV: raw counts or microvolts, not an ECG's 1 mV"
        return None if live else f"values that swing by {large:,.0f} mV, far more than an ECG's 1 mV"
    if not live and max(typical) < _SMALLEST_SWING_MV:
        steps = (
            factor * np.diff(np.unique(block)).min()
            for own, factor in zip(blocks, factors, strict=True)
            for block in own
        )
        if min(steps) < _FINEST_STEP_MV:
            return f"values that swing by {max(typical):.2g} mV, far less than an ECG's 1 mV"
    return None


def _blocks(row: np.ndarray, fs: float) -> list[np.ndarray]:
    """Stretches from all over a lead, without those that are missing or constant. None of a dead lead."""
    length = round(_BLOCK_S * fs)
    starts = range(0, max(1, len(row) - length + 1), max(length, len(row) // _BLOCKS))
    blocks = (row[start : start + length] for start in starts)
    finite = [block[np.isfinite(block)].astype(np.float64) for block in blocks]
    moving = [block for block in finite if block.size and block.max() > block.min()]
    return moving if len(moving) >= _LEAST_ALIVE * sum(block.size > 0 for block in finite) else []
