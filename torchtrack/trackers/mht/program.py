"""The best set of compatible track hypotheses, as an integer program."""

import numpy as np
from numpy import ndarray as Array
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components


def best_hypothesis(scores: Array, trees: Array, paths: Array) -> Array:
    """Choose leaves of greatest total score, no two from one tree and no two sharing a detection.

    Args:
        scores, trees: (L,) each leaf's score and tree.
        paths: (L, depth) the detections that it uses, -1 for none.

    Returns:
        The chosen leaves, in order.
    """
    leaves = np.flatnonzero(scores > 0)
    if not len(leaves):
        return leaves
    scores = scores[leaves]
    uses = np.column_stack([-2 - trees[leaves], paths[leaves]])
    leaf, place = np.nonzero(uses != -1)
    resource = np.unique(uses[leaf, place], return_inverse=True)[1]
    matrix = sparse.csc_array((np.ones(len(leaf)), (resource, leaf)))

    # Where every tree of a cluster can have its own best leaf, that is the optimum.
    order = np.lexsort((-scores, uses[:, 0]))
    chosen = np.zeros(len(leaves), bool)
    chosen[order[np.unique(uses[order, 0], return_index=True)[1]]] = True
    if (contested := (matrix @ chosen.astype(float) > 1)[resource]).any():
        cluster = connected_components(matrix.T @ matrix, directed=False)[1]
        hard = np.flatnonzero(np.isin(cluster, cluster[leaf[contested]]))
        constraint = LinearConstraint(matrix[:, hard], ub=1)
        for integral in (0, 1):  # the relaxation is usually integral, and several times quicker
            exact = {"mip_rel_gap": 0}
            solution = milp(-scores[hard], constraints=constraint, integrality=integral, bounds=(0, 1), options=exact).x
            if abs(solution - solution.round()).max() < 1e-6:
                break
        chosen[hard] = solution > 0.5
    return leaves[chosen]
