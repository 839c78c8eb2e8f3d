"""The benchmark's score: how well a classifier tells two sets of samples apart."""

import numpy as np

from drkrnet_tf.errors import optional_module

FOLDS = 5


def c2st(reference: np.ndarray, drawn: np.ndarray, seed: int) -> float:
    """Its cross-validated accuracy, which is 0.5 if they cannot be told apart. Both sets are of one size."""
    networks = optional_module("sklearn.neural_network", "sbibm")
    selection = optional_module("sklearn.model_selection", "sbibm")
    points = (np.vstack([reference, drawn]) - reference.mean(0)) / reference.std(0)
    is_drawn = np.arange(len(points)) >= len(reference)
    width = 10 * reference.shape[1]
    classifier = networks.MLPClassifier((width, width), max_iter=10_000, random_state=seed)
    folds = selection.KFold(FOLDS, shuffle=True, random_state=seed)
    return float(selection.cross_val_score(classifier, points.astype(np.float32), is_drawn, cv=folds).mean())
