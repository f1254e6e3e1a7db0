"""Help in the manual's notation: STORE, where typer would write {STORE} and STORE <str>."""

from typing import Any

from typer.core import TyperCommand


class PlainCommand(TyperCommand):
    """Its usage line has the arguments, and then `options_metavar`, as one would type them."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [_as_typed(own) for own in self.params if _is_argument(own)]
        return [*arguments, self.options_metavar or ""]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for own in self.get_params(ctx):
            if record := own.get_help_record(ctx):
                if _is_argument(own):
                    sections["Arguments"].append((own.metavar or record[0], record[1]))
                else:
                    sections["Options"].append(record)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _as_typed(argument: Any) -> str:
    name = argument.metavar + "..." * (argument.nargs != 1)
    return str(name) if argument.required else f"[{name}]"
