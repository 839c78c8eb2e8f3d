"""Example fields for training a prior: stacks, folders of fields and training images, as ln K."""

from drkrnet_tf.io.examples.detection import ScaleUnknown
from drkrnet_tf.io.examples.reading import read_examples
from drkrnet_tf.io.examples.scales import Scale, to_lnk

__all__ = ["Scale", "ScaleUnknown", "read_examples", "to_lnk"]
