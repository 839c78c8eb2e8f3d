"""The [prior] section: a Gaussian model of ln K."""

from drkrnet_tf.fields.covariance import MODELS, GaussianField
from drkrnet_tf.io.problem.section import Section

_LARGEST_LOG = 80  # exp overflows float32 beyond 88


def read_prior(section: Section) -> GaussianField:
    section.allow("mean", "mean_std", "variance", "model", "lengths", "angle")
    if abs(mean := section.number("mean")) > _LARGEST_LOG:
        raise section.wrong("mean", "the mean of ln K, not of K")
    if min(lengths := section.pair("lengths", single=True)) <= 0:
        raise section.wrong("lengths", "lengths above 0")
    return GaussianField(
        mean=mean,
        variance=section.number("variance", above=0),
        lengths=lengths,
        model=section.choice("model", MODELS, GaussianField.model),
        angle=section.number("angle", 0.0),
        mean_std=section.not_negative("mean_std", 0.0),
    )
