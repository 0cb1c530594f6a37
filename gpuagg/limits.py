"""Sizes past which input is refused, before it can exhaust time or memory."""

FORMULA_LENGTH = 10_000
FORMULA_NESTING = 100
FLUX_EXTREMA = 128
CELLS = 10**7
FEWEST_PARTICLES, PARTICLES = 10, 10**5
TOLERANCES = 1e-6, 0.1
MEMBERS = 10**7
SAVED_TIMES = 10**6
STEPS = 10**9
STUDY_BYTES = 2**24
TABLE_BYTES = 2**29

# Once the mass has covered more cells, float32's round-off can exceed a tenth of the scheme's own error. A run warns.
FLOAT32_CELLS = 10_000

# Farther from 0 than this many cells, float64 no longer places a node to a thousandth of a cell.
NODE_INDEX = 10**12
