"""Argument descriptions that are written once, and shown by each function that takes the argument."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def arguments_as_in(*sources: Any) -> Callable[[Function], Function]:
    """Completes a docstring's ``Args:`` with the line that the first of the ``sources`` has for each other argument."""

    def decorate(function: Function) -> Function:
        texts = [(inspect.getdoc(source) or "").partition("Args:\n")[2] for source in (function, *sources)]
        entries = re.findall(r"^(    \**(\w+): .*(?:\n        .*)*)", "\n".join(texts), re.MULTILINE)
        lines = {name: line for line, name in reversed(entries)}
        described = [lines[name] for name in inspect.signature(function).parameters if name in lines]
        summary = (inspect.getdoc(function) or "").partition("\n\nArgs:")[0]
        function.__doc__ = "\n".join([summary, "", "Args:", *described])
        return function

    return decorate
