"""Options that were given more than once, of which click would silently keep the last value."""

import copy
from collections.abc import Iterator

import click

_KEY = "dtmgrid.repeats"


def note_repeats(command: click.Command, ctx: click.Context, args: list[str]) -> None:
    """Keep the warnings in `ctx` until the command knows how quiet to be."""
    collecting = click.Command(command.name, params=[copy.copy(param) for param in command.params])
    single = [param for param in collecting.params if _takes_one_value(param)]
    for param in single:
        param.multiple = True
    values = collecting.make_parser(click.Context(collecting, resilient_parsing=True)).parse_args(list(args))[0]
    for param in single:
        if isinstance(given := values.get(str(param.name)), list) and len(set(given)) > 1:
            note_repeat(ctx, max(param.opts, key=len), " ".join(given[-1]) if param.nargs > 1 else given[-1])


def note_repeat(ctx: click.Context, flag: str, kept: str) -> None:
    shown = kept.partition("?")[0].rpartition("/")[2] if "://" in kept else kept
    ctx.meta.setdefault(_KEY, []).append(f"{flag} was given more than once, and only the last counts: {shown}")


def repeats() -> Iterator[str]:
    yield from click.get_current_context().meta.get(_KEY, ())


def _takes_one_value(param: click.Parameter) -> bool:
    return isinstance(param, click.Option) and not (param.multiple or param.is_flag or param.count)
