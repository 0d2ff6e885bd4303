"""Yu, Farin and Schiele: tracklets through dense detection scores, explained by tracks through MCMC."""

from .tracker import TrackletsTracker
