"""The layout of `walkfit COMMAND --help`, which lists the flags under headings."""

from collections import defaultdict
from typing import Any

from typer import Option
from typer.core import TyperCommand

from walkfit_core.help_groups import Group


def option(group: Group, help: str, metavar: str | None = None, *, name: str = "", **settings: Any) -> Any:
    """Declare a flag that `--help` lists under `group`. Further `settings` are those of `typer.Option`.

    A switch needs its `name`, such as "--serve", or typer would add a --no-serve as well.
    """
    return Option(*[name] if name else [], help=help, metavar=metavar, rich_help_panel=group, **settings)


class GroupedCommand(TyperCommand):
    """A command whose help lists each flag under the heading of its group, as plain text.

    Typer shows groups only in Rich's boxes, which leave little room at 80 columns and clutter a pipe.
    """

    # Typer takes these two types from click, or in later versions from a private copy of click.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: defaultdict[str | None, list[tuple[str, str]]] = defaultdict(list)
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                sections["Arguments" if is_argument else getattr(parameter, "rich_help_panel", None)].append(
                    row
                )
        rest = "Other options" if sections.keys() & set(Group) else "Options"
        for heading in ("Arguments", *Group, None):
            if rows := sections[heading]:
                with formatter.section(heading or rest):
                    formatter.write_dl(rows)
