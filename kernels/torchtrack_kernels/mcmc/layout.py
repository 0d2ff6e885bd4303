"""The columns of the link model's inputs, and how a random draw names a move."""

# A node's state at either end, per axis (x, y, log height): a mean and a 2x2 covariance. Means are in
# pixels and pixels per second; the covariance of x and y is in multiples of the height.
POSITION, VELOCITY, PP, PV, VV = range(5)
START, END = range(2)
PEDESTRIAN, FALSE = range(2)
LAST, BEST = range(2)  # the columns of the gains that `sample` returns

# A camera's parameters. The first three take one value per axis.
DIFFUSION = 0  # variance of position per second: Sigma_v of eq. 11, and sigma_sp^2 of eq. 7
ACCELERATION = 3  # variance of velocity per second
SPEED = 6  # variance of the velocity of someone not seen before
DRIFT = 9  # Sigma_klt of eq. 12
SURVIVAL = 10  # alpha of eq. 14
TAILS = 11  # Student's degrees of freedom; large for the paper's Gaussians
FALSE_SCALE = 12  # sigma_sf^2 of eq. 8
PARAMETERS = 13

# A draw picks a node, one of its candidate links and one of MOVES moves. Below MOVE_LATER are tail swaps.
MOVES = 8
MOVE_LATER, MOVE_EARLIER, MOVE_ALONE, CHANGE_TYPE = 4, 5, 6, 7
SWEEP = 5  # a greedy sweep visits moves MOVES - SWEEP to MOVES - 1, each once
IMPROVEMENT = 1e-3  # the least gain that counts as better, well above rounding
IMPOSSIBLE = -1e9
