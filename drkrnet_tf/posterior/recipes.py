"""The paper's method, the default one and a thorough one: sets of settings over the same code."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class ChainSettings:
    """Each chain takes `steps` or runs for `minutes`, whichever ends first. The last share `kept` of that counts."""

    chains: int
    steps: int | None
    kept: float
    minutes: float | None = None


@dataclass(frozen=True)
class FlowSettings:
    """With `fixed_draws`, training cycles through that many for all of `steps`, as in the paper.

    Otherwise every step has fresh noise. With `until_level`, training ends when the loss stops falling. `blocks` is
    the paper's K, by default the root of the dimension. `draws` are weighed against the target afterwards.
    """

    depth: int
    rotation: bool
    batch_size: int
    learning_rate: float
    steps: int | None
    draws: int
    fixed_draws: int | None = None
    decoder_draw: bool = False
    blocks: int | None = None
    width: int = 48
    nonlinear: bool = False
    until_level: bool = False
    minutes: float | None = None


NUTS = ChainSettings(chains=8, steps=300, kept=0.8)
HMC = ChainSettings(chains=64, steps=250, kept=0.85)
TEMPERED = ChainSettings(chains=32, steps=480, kept=0.375)
PROPOSED = ChainSettings(chains=12, steps=300, kept=0.5)  # tempered chains that start from an amortised network


@dataclass(frozen=True)
class Recipe:
    """`printed_prior` uses the VAE as the paper does. Without `gaussian_start`, the samplers start from the prior."""

    name: str
    printed_prior: bool
    gaussian_start: bool
    resample: bool
    forward: str
    error_model: str
    samples: int
    krnet: FlowSettings
    pcn: ChainSettings
    nuts: ChainSettings = NUTS
    hmc: ChainSettings = HMC
    tempered: ChainSettings = TEMPERED
    method: str = "krnet"
    newton_minutes: float | None = None
    proposed: ChainSettings = PROPOSED
    amortised: bool = False


RECIPES = {
    "default": Recipe(
        "default",
        printed_prior=False,
        gaussian_start=True,
        resample=True,
        forward="solver",
        error_model="auto",
        samples=1000,
        krnet=FlowSettings(
            2, rotation=True, batch_size=64, learning_rate=7e-3, steps=400, draws=3200, blocks=2, until_level=True
        ),
        pcn=ChainSettings(chains=16, steps=2000, kept=0.8),
    ),
    "paper": Recipe(
        "paper",
        printed_prior=True,
        gaussian_start=False,
        resample=False,
        forward="surrogate",
        error_model="none",
        samples=2000,
        krnet=FlowSettings(
            8, rotation=False, batch_size=100, learning_rate=0.01, steps=250, draws=2000, fixed_draws=5000
        ),
        pcn=ChainSettings(chains=1, steps=10_000, kept=0.2),
    ),
}
RECIPES["thorough"] = replace(
    RECIPES["default"],
    name="thorough",
    method="hmc",
    krnet=FlowSettings(
        6, rotation=True, batch_size=32, learning_rate=3e-3, steps=1500, draws=3200, blocks=2, width=96, nonlinear=True
    ),
)
