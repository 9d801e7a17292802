"""The solver's constants, each with its reason. What users may change is in `SolverSettings`.

A "dose scale" is a sixtieth of the prescription, about 1 Gy. A "tolerance" is the setting of that
name for the objective, and `constraint_tolerance_gy` for a violation.
"""

# The stages. Early ones are cheap and inexact, so they stop early.
STAGE_NAMES = "spread only", "few samples", "final"
STAGE_TOLERANCES = 0.04, 0.008, 0.0  # about the error of each stage's own percentiles
FINAL = len(STAGE_NAMES) - 1
FLOOR, CHOSEN = 3.0, 0.85  # a start is warm if the spots above so many medians have this share
SPOTS_PER_COARSE_VOXEL = 3.0  # of the targets: the first stage only has to choose spots
TARGET_SAMPLES = 5  # times sampling.max_voxels: more target voxels gain nothing, once corrected

# Stopping.
WINDOW_ITERATIONS = 40  # the Lagrangian must be steady for so long: one round may stall by chance
GAP_TOLERANCES = 3.0  # the duality gap closes more slowly than the Lagrangian settles
FEASIBLE_TOLERANCES = 2.5  # a plan is feasible within 0.1 Gy by default
EXACT_TOLERANCES = 1.4  # the exact refresh before a stop sees a little more than a usual one
IDLE_WEIGHT_SHARE = 0.3  # an objective at its goal still counts for this much in the scale
MOST_ELASTIC = 1.5  # of the objective: what all elastic limits that hold add to the scale
METRIC_NOISE = 12.0  # in dose scales, times the tolerance: the sampling noise of a metric
YIELDED = 0.999  # of its cost: an elastic limit with such a multiplier has given way
TIGHTENING = 0.3  # of the published inner tolerance, at each refresh

# Feasibility restoration: short rounds mend the limits without moving far enough to break others.
RESTORING_SHARE = 0.2  # of a round's iterations
RESTORABLE_TOLERANCES = 6.0  # a larger violation needs whole rounds
SETTLED_TOLERANCES = 2.0  # so does a Lagrangian that moves by more meanwhile

# Infeasibility: the multipliers grow without bound, and the violation stays.
INFEASIBLE_MULTIPLIERS = 1e5  # times the objective's gradient
TREND_ROUNDS, LEAST_PROGRESS = 8, 0.9  # the violation has not fallen to this share in so many

# The penalties. The gradient scale is how fast the objective falls per Gy.
IDLE_RHO_SHARE = 0.25  # of the gradient scale, over the root of the count: an inactive limit's rho
SCALE_DECAY = 0.5  # the gradient scale's most in a round, so that limits outlast a met objective
LEAST_SCALE = 1e-4  # of the first gradient scale, so that rho stays above zero
STIFFENING = 0.7  # a factor on 1 / rho when a gap or a violation stays
STIFFEST = 0.2  # its least: a round cannot solve stiffer penalties, and the multipliers oscillate
STEADY_TOLERANCES, STEADY_GAP = 4.0, 0.3  # only a round that moved less says that rho is too low
FLOAT64_BELOW = 0.3  # of 1 / rho: float32 cannot hold the Hessian of stiffer penalties
ANCHOR = 2.0  # of the objective: the price of moving the weights by their own norm

# Proximal damping, as in Levenberg and Marquardt's method.
PROXIMAL_SHARE = 0.7  # of the curvature that a round's model lacked; all of it would overshoot
PROXIMAL_STEP = 0.5  # one round's estimate is noisy
PROXIMAL_NOISE = 0.3  # of a tolerance: a smaller shortfall is the samples' noise

# The working set holds the doses that are within a margin of mattering.
MARGIN = 0.5  # in dose scales: the least margin
MARGIN_CHANGES = 2.0  # and so many of a dose's recent changes, since the next may be larger
CHANGE_DECAY = 0.6  # in a round: about how fast the steps shrink
FIRST_CHANGE, WARM_CHANGE = 6.0, 1.0  # in dose scales: a cold start's first round moves far
LIMIT_MARGIN_SHARE = 0.5  # a dose this near to a limit gets all samples

# The preconditioner of L-BFGS.
ENTRIES_PER_CLUSTER = 5  # of a spot in the working set: then both cost much the same
FEWEST_CLUSTERS, MOST_CLUSTERS = 64, 512  # fewer miss the stiff directions; more cost their cube
WEAKEST_SPOT = 0.2  # of the mean dose of a spot: a weaker one would take huge steps
WEIGHT_POWER = 0.5  # light spots take smaller steps, so that fewer run into their bound at once

# L-BFGS itself.
HISTORY = 12  # pairs; the clusters hold what more of them would learn
ARMIJO = 1e-4  # the usual share of the slope that a step must gain
MOST_TRIALS = 20  # in a line search; each at least halves the step

# Column generation, for a model that can be restricted to some spots.
CORRECT_EVERY = 4  # rounds between pricings, and between corrections to the exact dose
FINAL_CORRECT_EVERY = 12  # a correction of all coefficients costs as much as several rounds
CANDIDATES = 0.35  # beside the spots in use, this share more are columns
LEAST_COLUMN_SHARE, FEWEST_COLUMNS = 0.2, 1000  # fewer would save no time
ASKING = 0.3  # of the gradient of the spots in use: that of the others is worth a rebuild
SHRINKING = 0.7  # and so is needing only this share of the columns
PRUNED = 0.03  # of the total weight, taken from the weakest spots after the first stage
SPOTS_PER_VOXEL = 170  # more spots than so many in reach of a voxel only stand in for each other

# Constraint generation.
NEAR_LIMIT = 1.5  # in dose scales: such voxels join too, since they would be next
OBJECTIVE_TOLERANCES = 5.0  # an objective's extreme voxel need not be found as exactly

# A wish-list, and what counts as a large excess of a limit.
UNIT_SHARE = 0.05  # of a small bound: keeps its tolerance well within its relaxation
LEAST_UNIT = 0.03  # in dose scales: for a bound of zero
METRIC_UNIT = 0.5  # in dose scales: one number is easier to hold than every voxel

# Implicit gradients: limits that a well-posed problem never reaches.
MOST_NEWTON_STEPS, MOST_PRODUCTS = 100, 2000
LEAST_STEP = 1e-8  # of the weights' norm: the root of float64's rounding
