"""The numbers that several modules share. Every other stands beside its use.

"Tuned" means on NIST, CUTEst, the families and the tests.
"""

VALUE_ROUNDINGS = 16  # Tuned. Two values this many roundings apart count as equal.
NUDGE_ROUNDINGS = 4  # Tuned. Noise is measured this many roundings from the point.
JUMP_RATIO = 16  # Tuned. A gap this much larger on one side is a jump in f, and not noise.
MARGIN = 4  # Tuned. A decrease counts once it is this many times what could explain it.
DENSE_SIZE = 200  # Tuned. Up to this many variables, the model holds the whole Hessian.
FAILURE_PROBABILITY = 1e-4  # Chosen. That of Lanczos's lower bound.
CLEAR_GAIN = 1000  # Tuned. A gain of this many times the noise ends the search.
KEPT_GAIN = 0.9  # Chosen. A shorter move wins if it keeps this share of the gain.
MAX_TRIALS = 64  # Derived: strides that square cross every scale and bisect back in fewer.
SHORT_STEP = 100  # Tuned. In negligible steps: the driver takes a Newton step this short itself.
