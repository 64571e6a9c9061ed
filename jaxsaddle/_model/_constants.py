"""The numbers of the verdict and the driver.

"Tuned" means on NIST, CUTEst, the families and the tests.
"""

# Rounding
VALUE_ROUNDINGS = 16  # Tuned. Two values this many roundings apart count as equal.
NUDGE_ROUNDINGS = 4  # Tuned. Noise is measured this many roundings from the point.
FEWEST_NOISE_PAIRS = 2  # Derived from the ten evaluations that a plain minimum may take.
MOST_NOISE_PAIRS = 6  # Tuned. Half of these move only the variables that Newton's step moves.
JUMP_RATIO = 16  # Tuned. A gap this much larger on one side is a jump in f, and not noise.
MARGIN = 4  # Tuned. A decrease counts once it is this many times what could explain it.

# Units
PROBE_LENGTH = 1 / 8  # Tuned. Times √|f|, in balanced units: where a unit is checked.
PROBE_SHARE = 1 / 16  # Tuned. That check moves no variable by more of its size.
SUSPECT_UNIT = 30  # Tuned. A unit is checked if that length is this many times the variable.
ROW_GROWTH = 1  # Derived: a balanced row has a length of 1.
NEGLIGIBLE_STEP = 1 / 8  # Tuned. Times √ε: the share of a variable that counts as no distance.

# Curvature
DENSE_SIZE = 200  # Tuned. Up to this many variables, the model holds the whole Hessian.
LANCZOS_BUDGET = 32, 500  # Tuned. The least and the most basis vectors.
FAILURE_PROBABILITY = 1e-4  # Chosen. That of Lanczos's lower bound.
# Tuned. The share of ‖H‖ that Lanczos cannot tell from zero, by the significand's bits.
ZERO_CURVATURE = {52: 1e-8, 23: 1e-5, 10: 2e-3, 7: 1.6e-2}
USEFUL_RESIDUAL = 0.03  # Tuned. Enough for Newton's direction, though not to bound its decrease.
INEXACT_PRODUCTS = 30  # Tuned. The most for Newton's direction while the solver still has steps.
SYMMETRY_SCATTER = 4  # Tuned. Its eigenvalues lie this many times as far above zero as below.

# Rays
VISIBLE_LENGTH = 16  # Derived: times √noise, a parabola rises by 128 times the noise.
LEAST_ROUNDINGS = 64  # Tuned. The shortest first trial, in roundings of the point.
NEW_NOISE = 16  # Tuned. Roundings in the value that a variable brings when it leaves zero.
PARABOLA_TOLERANCE = 1 / 3  # Derived: for x⁴, slopes and values disagree by a factor of 2.
ONE_SIDED_RATIO = 8  # Tuned. A plateau rises this many times sooner on one side.
CLEAR_GAIN = 1000  # Tuned. A gain of this many times the noise ends the search.
KEPT_GAIN = 0.9  # Chosen. A shorter move wins if it keeps this share of the gain.
FLAT_SAMPLES = 24  # Derived: a quartic saddle can fall along only half of all directions.
SAMPLE_POWERS = 0, 0, 4, 24  # Tuned. High powers leave a few variables alone in a sample.
MAX_TRIALS = 64  # Derived: strides that square cross every scale and bisect back in fewer.
NARROW_BRACKET = 1.02  # Derived: e⁻ˣ shows over the last 36 of the 745 units before it underflows.
MAX_STRIDE = 2.0**16  # Tuned. The largest factor between two trials.
MAX_CORRECTIONS = 10  # Tuned. Newton's steps that bend one trial back into its valley.
RAY_LENGTH = 16  # Tuned. A ray that gains nothing ends at this many times the point's size.
LONGEST_STEP = 1e24  # Chosen. Along a variable without a scale, this covers any unit in use.

# The driver. These choose the time of a verdict or the next point, and cannot make a point pass.
FIRST_CHECK = (
    32  # Tuned. From here, each doubling of the steps brings a verdict on an inexact Newton step.
)
BACK_OFF = 100  # Tuned. After a pause that came too early, the next waits until this much nearer.
FAST_RATE = 0.25  # Tuned. Steps that shrink by this factor are cheaper than a verdict.
SHORT_STEP = 100  # Tuned. In negligible steps: the driver takes a Newton step this short itself.
TAIL_STEP = 2  # Derived: on a parabola, twice Newton's step gains nothing. On a tail it gains more.
UNBOUNDED_FALL = 100  # Chosen. With escape=False, f must first fall by this many times its size.
VANISHING_STEP = 1 / 32  # Derived: Newton's step shrinks x by more for any power up to x³².
