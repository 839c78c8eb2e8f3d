"""Example fields for training a prior: stacks, folders of fields and training images, as ln K."""

from drkrnet_tf.formats.examples.reading import read_examples
from drkrnet_tf.formats.examples.scales import Scale, ScaleUnknown, to_lnk

__all__ = ["Scale", "ScaleUnknown", "read_examples", "to_lnk"]
