"""What a pooled result keeps beside its draws."""

import numpy as np
from scipy.special import ndtr

from tajax.density.curve import Axis

SCALES = {"identity": Axis(), "log": Axis((0.0, np.inf)), "logit": Axis((0.0, 1.0))}
ALONE = "pooled_alone"  # the array (groups, `LEVELS`) of each group's quantiles without any prior
LEVELS = ndtr(np.linspace(-3, 3, 61))
