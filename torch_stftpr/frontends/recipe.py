"""The decorator that turns the description of a tool's front end into a public recipe."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

from ..core import checks
from ..pipeline.inverse_chain import InverseChain
from .description import FrontEnd, build_inverse

Arguments = ParamSpec("Arguments")


def recipe(
    options: Sequence[str], idle: str = ""
) -> Callable[[Callable[Arguments, FrontEnd]], Callable[Arguments, InverseChain]]:
    """Makes a function that describes a front end return its inverse, built with ``vocoder`` and those ``options``.

    The recipe drops the ``idle`` arguments of its tool, and refuses any that it does not know.
    """

    def decorate(describe: Callable[Arguments, FrontEnd]) -> Callable[Arguments, InverseChain]:
        signature = inspect.signature(describe)
        own = signature.parameters

        @wraps(describe)
        def build(*positional: Any, **named: Any) -> InverseChain:
            for name, value in named.items():
                if name in own and isinstance(own[name].default, bool):
                    checks.switch(f"{name} of {describe.__name__}", value)
                elif name not in (*own, *options, *idle.split()):
                    raise TypeError(
                        f"{describe.__name__} takes the arguments of its tool, and {', '.join(options)}; but got "
                        f"{name!r}. Check its spelling, or give inverse_of the function that made the features."
                    )
            chosen = {name: value for name, value in named.items() if name in ("vocoder", *options)}
            return build_inverse(describe(*positional, **named), **chosen)

        vars(build)["__signature__"] = signature.replace(return_annotation=InverseChain)
        return build

    return decorate
