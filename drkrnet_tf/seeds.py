"""The named streams of random numbers that each step draws from."""

from enum import IntEnum
from numbers import Integral

import numpy as np

from drkrnet_tf.errors import InputError


class Stream(IntEnum):
    """The numbers decide which fields a simulator is asked for, so changing one would orphan stored runs."""

    ERROR_MODEL = 4
    PCN = 5
    NUTS = 6
    KRNET = 7
    RESAMPLING = 8
    GAUSSIAN_DRAWS = 9
    CALIBRATION = 10
    EMULATOR_ROUNDS = 12
    TEMPERING = 13
    JUMPS = 14
    HMC = 15
    NEWTON = 16
    SIZES = 17
    FORECASTS = 18
    PILOT = 19
    AIMS = 20
    SIMULATIONS = 21
    AMORTISED = 22
    PROPOSALS = 23
    CHAINS = 24
    FRESH_MOVES = 25
    DESIGN = 40

    def of(self, *seeds: int) -> np.random.Generator:
        return np.random.default_rng([seeds[0], self.value, *seeds[1:]])


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def require_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 to {2**32 - 1}.")
