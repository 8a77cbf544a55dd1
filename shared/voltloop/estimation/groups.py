"""Groups of priors whose sigmas grow and shrink together, and how far each may."""

import numpy as np

__all__: list[str] = []

FIXED = 0
METERED = 1  # only there to keep the problem solvable
LOAD = 2
POWER_FACTOR = 3
LEGS = 4
GIVEN = 5
SUN = 6
VARS = 7
LINE = 8
ALL_LINES = 9
COUNT = 10

LEAST_SCALE = np.full(COUNT, 0.1)
MOST_SCALE = np.full(COUNT, 10.0)
LEAST_SCALE[[FIXED, METERED]] = MOST_SCALE[[FIXED, METERED]] = 1.0
LEAST_SCALE[GIVEN] = 1.0  # a zone reads the same meters, so small residuals prove nothing
