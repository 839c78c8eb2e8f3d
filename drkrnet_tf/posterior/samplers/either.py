"""KRnet where its linearisation holds, and the Newton map where it does not."""

from drkrnet_tf.posterior.draws import Draws
from drkrnet_tf.posterior.importance import RELIABLE_K
from drkrnet_tf.posterior.mode import MOST_BEND
from drkrnet_tf.posterior.recipes import Recipe
from drkrnet_tf.posterior.samplers.newton import NewtonMap
from drkrnet_tf.posterior.samplers.variational import Variational
from drkrnet_tf.posterior.search.search import Found
from drkrnet_tf.priors.joint import JointPrior
from drkrnet_tf.training.monitor import Monitor


class Either:
    """The Newton map also takes over if KRnet's weights stay unreliable. It needs a mode that has been tried."""

    def __init__(self, prior: JointPrior, recipe: Recipe) -> None:
        self._krnet = Variational(prior, recipe)
        self._newton = NewtonMap(prior, recipe)

    def run(self, found: Found, seed: int, monitor: Monitor) -> Draws:
        if found.bend is None:
            return self._krnet.run(found, seed, monitor)
        if found.bend <= MOST_BEND:
            draws = self._krnet.run(found, seed, monitor)
            if draws.importance and draws.importance.pareto_k < RELIABLE_K:
                return draws
        return self._newton.run(found, seed, monitor)
