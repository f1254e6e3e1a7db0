"""Gives a command one flag for each field of some settings, and help in the manual's notation."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from fcapm_dask.errors import DataWarning
from fcapm_dask.locations import redact
from fcapm_dask.settings.fields import Settings, declared_fields_first, flag, switch

_Command = Callable[..., None]
_Join = Callable[[list[str]], Any]


def flags(*kinds: type[Settings]) -> Callable[[_Command], _Command]:
    """The command's `**settings` then holds each flag's text, or None if it was not given.

    Any flag with a value may be repeated, the command's own too. Lists add up, and of other
    values the last counts, with a warning.
    """

    def add(command: _Command) -> _Command:
        signature = inspect.signature(command)
        declared = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        fields = [field for kind in kinds for field in declared_fields_first(kind)]
        joins = {p.name: _last(p.name) for p in declared if _is_text_option(p)}
        parameters = [_repeatable(p) if p.name in joins else p for p in declared]
        parameters += [_parameter(field) for field in fields]
        for field in fields:
            if (parse := field.metadata["parse"]) is not switch:
                joins[field.name] = getattr(parse, "join", _last(field.name))

        @functools.wraps(command)
        def with_repeats(**values: Any) -> None:
            joined = {name: joins[name](values[name]) if values[name] else None for name in joins}
            command(**values | joined)

        with_repeats.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_repeats.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_repeats

    return add


def _last(name: str) -> _Join:
    def join(values: list[str]) -> str:
        if len(set(values)) > 1:
            message = f"{flag(name)} takes one value and was given {len(values)}; using the last"
            warnings.warn(f"{message}, {redact(values[-1])}.", DataWarning, stacklevel=1)
        return values[-1]

    return join


def _is_text_option(parameter: inspect.Parameter) -> bool:
    kind, about = get_args(parameter.annotation)
    return isinstance(about, typer.models.OptionInfo) and kind in (str, str | None)


def _repeatable(parameter: inspect.Parameter) -> inspect.Parameter:
    about = get_args(parameter.annotation)[1]
    return parameter.replace(annotation=Annotated[list[str] | None, about])


def _parameter(field: dataclasses.Field[Any]) -> inspect.Parameter:
    about, default = field.metadata, field.default
    kind: Any = list[str] | None
    if about["parse"] is switch:
        kind, default = bool | None, None
    shown = ",".join(default) if isinstance(default, tuple) else "" if default is None else default
    option = typer.Option(
        None,
        flag(field.name),
        metavar=about["metavar"] or None,
        help=about["help"] + (f" Default: {shown}." if shown != "" else ""),
        show_default=False,
    )
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind
    )


class PlainCommand(TyperCommand):
    """Its usage line has the arguments, and then `options_metavar`, as one would type them.

    So it writes STORE, where typer would write {STORE} and STORE <str>.
    """

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [_as_typed(parameter) for parameter in self.params if _is_argument(parameter)]
        return [*arguments, self.options_metavar or ""]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                if _is_argument(parameter):
                    sections["Arguments"].append((parameter.metavar or record[0], record[1]))
                else:
                    sections["Options"].append(record)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _as_typed(argument: Any) -> str:
    name = argument.metavar if argument.nargs == 1 else f"{argument.metavar}..."
    return str(name) if argument.required else f"[{name}]"
