"""An option that takes one value keeps the last, so that a script can override its own defaults. The user is told."""

from collections import Counter

import typer
from typer.core import TyperCommand, TyperOption

from gpuagg.printing import say


class NotingRepeats(TyperCommand):
    """A command that warns of each option whose earlier values are dropped."""

    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(given).items():
            if times == 1 or not isinstance(option, TyperOption) or option.multiple:
                continue
            value = values[str(option.name)]
            if not option.is_flag:
                say(f"warning: {option.opts[-1]} is given {times} times, and only its last value counts: {value}.")
            elif option.secondary_opts:
                on, off = option.opts[-1], option.secondary_opts[-1]
                say(f"warning: of {on} and {off}, only the last one given counts: {on if value else off}.")
        return super().parse_args(ctx, args)
