"""The thresholds below which two numbers count as equal, or an error as none.

All are relative. A step size, a budget or a crossover in speed is no tolerance, and stays beside
the algorithm that it tunes.
"""

# The default of `tol`, in solve, check and equilibria.
DEFAULT_TOL = 1e-6

# Residuals of a complementarity system.

# A hundred rounding errors. Newton's method stops here, since rounding hides any further gain.
EXACT_RESIDUAL = 2e-14
# Below this, the linearized conditions hold nothing but rounding.
ROUNDING_RESIDUAL = 1e-13
# Good enough once the residual has stopped falling, as it does in an ill-conditioned system.
CONVERGED_RESIDUAL = 1e-11

# The verdict.

# The unit roundoff of double precision, and the size below which its relative accuracy is lost.
EPSILON, UNDERFLOW = 2.0**-53, 1e-307
# A row's scale is at least its rounding error over this, so that rounding alone never fails it.
ROUNDING_SHARE = 1e-10
# A condition within this many times its rounding error is zero, as far as can be told.
WITHIN_ROUNDING = 8
# A backward error this small, beyond what rounding explains, is none.
ROOT_ERROR = 1e-14
# A function's own error may be this share of its terms. A larger one hides its slope.
MOST_NOISE = 1e-5
# Newton steps this short have converged: with exact slopes, and with slopes from differences.
LAST_STEP, LAST_DIFFERENCED_STEP = 1e-13, 1e-9
# An entry this far below its typical size may be a zero with a solver's error in it.
NOISY_ZERO = 1e-9
# An affine system is solved if changing its constants by this share would make the point exact.
EXACT_CONSTANTS = 1e-9
# A function operator's slopes are tested over this distance, far above their differences' step.
SLOPE_TEST_RADIUS = 1e-6

# Linear algebra.

# Iterative refinement stops at this residual.
REFINED_SOLVE = 1e-11
# A solve that refinement leaves above this residual is redone with pivoting.
UNRELIABLE_SOLVE = 1e-5
# GMRES stops at this preconditioned residual, which one round of refinement then improves.
KRYLOV_SOLVE = 1e-9
# Eigenvalues and pivots this far below the largest are rounding, and count as zero.
RANK_TOLERANCE = 1e-14
# Entries that agree to this share of their terms count as symmetric.
SYMMETRY = 1e-9
# A matrix with a unit diagonal is semidefinite if no eigenvalue is below minus this share of the
# largest. It allows for the rounding in a computed covariance, as CVXPY's own test does.
SEMIDEFINITE_SLACK = 1e-10

# Steps of differences, each balancing truncation against rounding: √ε and ∛ε.
FORWARD_DIFFERENCE, CENTRAL_DIFFERENCE = 1.5e-8, 6e-6
# How closely a banded Jacobian must predict its function along one more direction.
BAND_AGREEMENT = 1e-4
# One-sided differences that disagree by this share of their size show a jump, and so no slope.
JUMP_SHARE = 0.5
# Difference quotients that agree this closely from step to step have found their limit.
DIFFERENCE_AGREEMENT = 1e-4

# Subproblems.

# What conic solvers are asked for: far below any useful `tol`, since their errors add up.
TIGHT_SOLVE = 1e-10
# What they are asked for on the second try of a solve that failed.
LOOSE_SOLVE = 1e-7
# The curvature that HiGHS gives every variable: too little to move an answer by TIGHT_SOLVE.
HIGHS_REGULARIZATION = 1e-12
# SCS calls any iterate at its limits "inaccurate". Within this residual it counts as an answer.
ROUGH_SOLVE = 1e-4
# The KKT residual at which Newton's method has solved a subproblem that has no conic form.
SMOOTH_SOLVE = 1e-8
# Sequential quadratic programming ends when its model predicts the gradient this well.
SQP_ACCURACY = 1e-9
# A Farkas combination of rows cancels if what is left of each column is this share of its terms.
FARKAS_CANCELLATION = 1e-11
# A point that meets the constraints this well refutes a solver's claim that there is none.
FEASIBLE_POINT = 1e-9
# The rounding error of a gap function, a difference of two sums.
GAP_ROUNDING = 1e-15
# Two iterates this close differ by rounding, which says nothing about F.
SAME_ITERATE = 1e-14

# Best responses, as shares of a player's payoff.

# The rounding error of one cost. Bounds from interval arithmetic are lowered by it.
COST_ROUNDING = 4e-15
# The rounding error of a gain: of two costs, and of the bound on their difference.
GAIN_ROUNDING = 5 * COST_ROUNDING
# Smaller gains are ties. Global best responses inside a method are this accurate.
LEAST_GAIN = 1e-10
# The accuracy of a reported regret, which users difference and compare.
REGRET_ACCURACY = 1e-12
# A constraint that a point breaks by less than this is eased, so that staying put is feasible.
EASED_CONSTRAINT = 1e-5
# How far a move may break a constraint: if it was guessed, and if it came from a solver.
GUESSED_MOVE, SOLVED_MOVE = 1e-14, 1e-9
# How fast a ray that came from a solver may leave the constraints, for each unit of its length.
RAY_DRIFT = 1e-7
# A gain whose rounding error is a larger share of it is replaced by a limit of better ones.
TRUSTED_GAIN = 1e-9
# Rounds that end this close to an earlier round's end, relative to their length, are a cycle.
CYCLE_TOLERANCE = 1e-6
# A round this short that is no shorter than the last is a solver's error, which does not shrink.
NOISY_ROUND = 1e-9

# Convexity.

# Negative curvature this small beside the rest of a Hessian is rounding.
FLAT_CURVATURE = 1e-12
# Whatever a change this small in the variables could cause is rounding.
INPUT_ROUNDING = 1e-13
# A cost must clear its chord by this much to refute convexity.
CHORD_CLEARANCE = 1e-10

# Markets with concave costs, as shares of how far a cost varies over its box.

# The rounding error of a slope.
SLOPE_ROUNDING = 1e-13
# Lower bounds on the gap are lowered by this, the rounding of a sum over all the firms.
BOUND_ROUNDING = 1e-12
# The rounding error of a convex hull, a running sum over thousands of cells. No smaller gap counts.
HULL_ROUNDING = 1e-11
# A second local optimum this nearly as good as the grid's best is evaluated too.
NEAR_TIE = 1e-6

# Sensitivities.

# The point is first polished to this residual, or its active set is not known.
SHARP_RESIDUAL = 1e-9
# A multiplier, or a distance to a bound, counts as zero below the first of these, and up to the
# second if some coordinate of the point is that uncertain.
SURELY_ACTIVE, WEAKLY_ACTIVE = 1e-12, 1e-8
# A Jacobian is singular if a change of this share in its entries can make it so.
SINGULAR_JACOBIAN = 1e-9
# A slope that the point's own error changes by this share has no digits to report, as at a fold.
UNSTABLE_SLOPE = 1e-3
# Slopes that differ by less than this agree, and a linearized system this nearly met is consistent.
SLOPE_AGREEMENT = 1e-6
# An argument this near the kink of a nonsmooth atom is on it.
AT_KINK = 1e-9

# Input and output.

# How far a symmetric variable's value may be from symmetric.
ASYMMETRY = 1e-8
# f(x, x) may be this share of the bifunction's other values.
ZERO_ON_DIAGONAL = 1e-9
# Listed equilibria this close are one, unless the residual between them rises by the second.
SAME_EQUILIBRIUM, PARTING_RESIDUAL = 1e-5, 1e-15
# Runs of different methods that end this close have found one equilibrium.
SAME_RUN_ENDING = 1e-2
