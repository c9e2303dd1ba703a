"""An extended Easy Rejection Sampler, for hard densities. Read ers.py first.

`sample` keeps the paper's plan: draw, cache, fit by EM, refine. It departs from the paper in twelve
numbered ways, and each opens with the failure that it fixes. Departure 6, the stack, is the one
that changes the loop, so read stack.py first, and then `stacked_loop` in loop.py.

    climbing.py    goes up to one mode, and measures it                departures 1 and 2
    search.py      finds the modes, in place of Algorithm 2            3
    maxima.py      chooses the starts of that search's climbs          3
    proposals.py   follows ridges, heavy tails and poles               4 and 5
    stack.py       holds every proposal so far, in place of Ĉ g        6
    layers.py      EM and Algorithm 3, on what is still uncovered      7, 8 and 10
    probes.py      leads the stack along a curved ridge                9
    loop.py        Algorithm 1, on the stack                           11 and 12

The other files are support: `sample` with its arguments and result, the calls of the user's
function, the checks that refuse a run, and `load`. We use eight words of our own.

    stack    The envelope G = Σ λ g: a sum of proposals g, each with a mass λ.
    layer    What one round lays on top of the stack. Its mass is its mean number of candidates.
    time     A factor T on f (not the paper's T). A candidate *arrives* once it is under T f.
    patch    A small Gaussian on one point at which the envelope is too low.
    probe    A wide Gaussian at the edge of what we have seen, to look beyond that edge.
    warp     A change of coordinates, x → y, that removes bounds and shortens tails.
    scout    A point at which the search evaluates f, to choose where to start a climb.
    ladder   The growing widths, or *rungs*, that cover a pole: a point where f is infinite.
"""

from ers import SamplingError, __version__
from ers_extended.config import Config
from ers_extended.result import Result
from ers_extended.sampler import sample
from ers_extended.stored import load

__all__ = ["Config", "Result", "SamplingError", "__version__", "load", "sample"]
