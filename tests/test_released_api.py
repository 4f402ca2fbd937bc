"""Every name, argument and flag of the last release still exists. No command writes that list."""

import ast
from pathlib import Path

import pytest

from tests.test_public_api import public_api

RELEASED = Path(__file__).with_name("released_api.txt").read_text(encoding="utf-8").splitlines()


def parse(line):
    """A line's name, and its arguments: None for a field, and flags for a command."""
    if line.startswith("jaxwage "):
        return " ".join(line.split()[:2]), line.split()[2:]
    at = line.replace("().", "__.").find("(")
    if at < 0:
        return line, None
    signature = line[at:].replace("=<", "='<").replace(">,", ">',").replace(">)", ">')")
    return line[:at], ast.parse(f"def f{signature}: pass").body[0].args


def parameters(arguments):
    """The names that a call may give by position, in order; by keyword; and must give."""
    positional = [each.arg for each in arguments.posonlyargs + arguments.args]
    keywords = {each.arg for each in arguments.args + arguments.kwonlyargs}
    keywords |= {"*"} if arguments.vararg else set()
    keywords |= {"**"} if arguments.kwarg else set()
    needed = set(positional[: len(positional) - len(arguments.defaults)])
    defaults = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    return positional, keywords, needed | {each.arg for each, value in defaults if value is None}


def still_serves(old, new):
    """Whether every call that the old arguments allowed is still allowed."""
    if old is None:
        return True
    if isinstance(old, list):
        return set(old) <= set(new)
    if new is None:
        return False
    (positional, keywords, needed), now = parameters(old), parameters(new)
    return now[0][: len(positional)] == positional and keywords <= now[1] and now[2] <= needed


def losses(released, current):
    now = dict(map(parse, current))
    lines = zip(released, map(parse, released), strict=True)
    return [
        line for line, (name, old) in lines if name not in now or not still_serves(old, now[name])
    ]


def test_nothing_released_is_lost():
    assert losses(RELEASED, public_api()) == []


@pytest.mark.parametrize(
    ("old", "new", "lost"),
    [
        ("jw.f(a, b=1, *, c=2)", "jw.f(a, b=1, d=0, *, e=3, c=4)", False),
        ("jw.f(a, b=1, *, c=2)", "jw.g(a, b=1, *, c=2)", True),
        ("jw.f(a, b=1, *, c=2)", "jw.f(a, b=1)", True),
        ("jw.f(a, b=1, *, c=2)", "jw.f(a, *, b=1, c=2)", True),
        ("jw.f(a, b=1, *, c=2)", "jw.f(a, d=0, b=1, *, c=2)", True),
        ("jw.f(a, b=1, *, c=2)", "jw.f(a, b=1, *, c)", True),
        ("jw.f().plot(ax=None)", "jw.f().plot", True),
        ("jw.f().level", "jw.f().levels", True),
        ("jaxwage run file --seed", "jaxwage run file --out --seed", False),
        ("jaxwage run file --seed", "jaxwage run file --out", True),
    ],
)
def test_a_loss_is_seen(old, new, lost):
    assert bool(losses([old], [new])) == lost
