"""What the solver knows of a family, and of the links.

A built-in family is log T = mu + sigma W, and is solved in the first k of (mu, log sigma, q). Any
other, a subclass of a built-in one included, is solved in its own unconstrained parameters.
"""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions import Lifetime
from torchic.kernels.links import LINKS


def link_sign(link: str) -> float:
    """The sign of eta in the level; for "aft", in the location of log T."""
    return LINKS[link].sign if link in LINKS else 1.0


def kernel_code(family: type[Lifetime]) -> int | None:
    """None for a family without a kernel. A subclass has none, as its formulas may differ."""
    return vars(family).get("kernel_code")


def to_family(family: type[Lifetime], like: Tensor) -> Tensor:
    """[k, k]: takes the solver's parameters to the family's unconstrained ones."""
    if kernel_code(family) is None:
        return torch.eye(len(family.arg_constraints)).to(like)
    return like.new_tensor(vars(family)["from_kernel"])


def held_as_logs(family: type[Lifetime], device: torch.device) -> Tensor:
    """[k]: which of the family's unconstrained parameters are the logs of positive ones."""
    rules = family.arg_constraints.values()
    return torch.tensor([rule is constraints.positive for rule in rules], device=device)


def is_straight(family: type[Lifetime], link: str) -> bool:
    """Whether the family's level on the link's scale is a line in log time."""
    return link in LINKS and vars(family).get("own_link") is LINKS[link]


def absorbs_shifts(family: type[Lifetime], link: str) -> bool:
    """Whether adding a constant to eta is known to keep the baseline in its family."""
    return kernel_code(family) is not None and (link == "aft" or is_straight(family, link))
