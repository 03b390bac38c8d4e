"""The solution methods. Pass ``solve`` a name, one of these, or a ``Method`` of your own."""

from vimodel.errors import Stalled
from vimodel.methods.accelerated import AcceleratedExtragradient
from vimodel.methods.adaptive_extragradient import AdaptiveExtragradient
from vimodel.methods.anchored import Anchored
from vimodel.methods.best_response import BestResponse
from vimodel.methods.branch_and_bound import BranchAndBound
from vimodel.methods.catalog import available
from vimodel.methods.dc_proximal import DCProximal
from vimodel.methods.extragradient import Extragradient
from vimodel.methods.forward_backward_forward import ForwardBackwardForward
from vimodel.methods.forward_reflected import ForwardReflected
from vimodel.methods.gap_penalty import GapPenalty
from vimodel.methods.golden_ratio import GoldenRatio
from vimodel.methods.josephy_newton import JosephyNewton, Potential
from vimodel.methods.method import Method
from vimodel.methods.newton import Newton
from vimodel.methods.optimistic import Optimistic
from vimodel.methods.oracle import Oracle
from vimodel.methods.projection import Projection
from vimodel.methods.reflected import Reflected
from vimodel.methods.splitting import Splitting

__all__ = [
    "AcceleratedExtragradient",
    "AdaptiveExtragradient",
    "Anchored",
    "BestResponse",
    "BranchAndBound",
    "DCProximal",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflected",
    "GapPenalty",
    "GoldenRatio",
    "JosephyNewton",
    "Method",
    "Newton",
    "Optimistic",
    "Oracle",
    "Potential",
    "Projection",
    "Reflected",
    "Splitting",
    "Stalled",
    "available",
]
