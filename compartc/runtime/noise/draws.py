"""Normal and gamma draws from a member's stream of random numbers."""

import math
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.primitives import fused, inner
from compartc.runtime.jumps.random import exponential, random_bits, uniform
from compartc.runtime.jumps.state import JumpRun


def _normal_ziggurat_widths(first: float = 3.6541528853610088) -> Doubles:
    """Return the widths of 256 boxes of equal area that cover exp(-x² / 2) for x > 0, and a final 0.

    The lowest box stands for the tail too.
    """
    height = math.exp(-0.5 * first**2)
    area = first * height + math.sqrt(0.5 * math.pi) * math.erfc(first / math.sqrt(2.0))
    widths = [area / height, first]
    while len(widths) < 256:
        height += area / widths[-1]
        widths.append(math.sqrt(-2.0 * math.log(height)))
    return np.array([*widths, 0.0])


_NORMAL_ZIGGURAT = _normal_ziggurat_widths()


@fused
def standard_normal(run: JumpRun) -> float:
    """Return a draw from N(0, 1), by the ziggurat of Marsaglia and Tsang (2000)."""
    layer, x = _normal_candidate(run)
    return x if abs(x) < _NORMAL_ZIGGURAT[layer + 1] else _normal_at_edge(run, layer, x)


@fused
def _normal_candidate(run: JumpRun) -> tuple[Any, float]:
    """Return a box at random, and a point that is uniform on its width to either side of 0."""
    bits = random_bits(run)
    layer = np.int64(bits & np.uint64(255))
    return layer, (np.int64(bits >> np.uint64(12)) - (2.0**51 - 0.5)) * 2.0**-51 * _NORMAL_ZIGGURAT[layer]


@inner
def _normal_at_edge(run: JumpRun, layer: Any, x: float) -> float:
    """Finish a draw that fell in the tail, or in the part of a box that the density cuts through."""
    edge = _NORMAL_ZIGGURAT[1]
    while abs(x) >= _NORMAL_ZIGGURAT[layer + 1]:
        if layer == 0:
            while True:
                excess = exponential(run) / edge
                if 2.0 * exponential(run) > excess * excess:
                    return edge + excess if x > 0.0 else -edge - excess
        outer, within = _NORMAL_ZIGGURAT[layer], _NORMAL_ZIGGURAT[layer + 1]
        low, high = np.exp(-0.5 * outer * outer), np.exp(-0.5 * within * within)
        if low + uniform(run) * (high - low) < np.exp(-0.5 * x * x):
            break
        layer, x = _normal_candidate(run)
    return x


@inner
def gamma_noise(run: JumpRun, sd: float, h: float) -> float:
    """Return the mean of gamma noise over a step: Gamma(h / sd², scale sd²) / h, or 1 if sd is 0.

    The method is that of Marsaglia and Tsang (2000). A shape below 1 is drawn as shape + 1, times a uniform
    to the power 1 / shape, which is exact however small the shape is.
    """
    variance = sd * sd / h
    if variance < 1e-32:  # a double could not tell the draw from 1
        return 1.0
    shape = 1.0 / variance
    d = shape + 2.0 / 3.0 if shape < 1.0 else shape - 1.0 / 3.0
    c = 1.0 / np.sqrt(9.0 * d)
    while True:
        x = standard_normal(run)
        root = 1.0 + c * x
        if root > 0.0:
            cube, level = root * root * root, uniform(run)
            if level < 1.0 - 0.0331 * (x * x) * (x * x):
                break
            if np.log(level) < 0.5 * x * x + d * (1.0 - cube + np.log(cube)):
                break
    if shape < 1.0:
        cube *= np.exp(-exponential(run) * variance)
    return d * cube * variance
