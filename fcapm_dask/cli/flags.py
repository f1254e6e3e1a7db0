"""Gives a command one flag for each field of some settings, so no setting is declared twice."""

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
from fcapm_dask.settings.fields import Settings, flag, own_fields_first, switch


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


Command = Callable[..., None]
Join = Callable[[list[str]], Any]


def flags(*kinds: type[Settings]) -> Callable[[Command], Command]:
    """The command's `**settings` then holds each flag's text, or None if it was not given.

    Any flag with a value may be repeated, the command's own too. Lists add up, and of other
    values the last counts, with a warning.
    """

    def add(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        fields = [field for kind in kinds for field in own_fields_first(kind)]
        joins = {p.name: _last(p.name) for p in own if _is_text_option(p)}
        parameters = [_repeatable(p) if p.name in joins else p for p in own]
        parameters += [_parameter(field) for field in fields]
        for field in fields:
            if (parse := field.metadata["parse"]) is not switch:
                joins[field.name] = getattr(parse, "join", _last(field.name))

        @functools.wraps(command)
        def with_repeats(**given: Any) -> None:
            joined = {name: joins[name](given[name]) if given[name] else None for name in joins}
            command(**given | joined)

        with_repeats.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_repeats.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_repeats

    return add


def _last(name: str) -> Join:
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
