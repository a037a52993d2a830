"""Prints the commands, options and settings of the package named on the command line, as a JSON list of facts."""

import importlib
import json
import sys
import typing

import typer


def choices(annotation):
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in typing.get_args(annotation) for choice in choices(part)]


def command_facts(path, command):
    yield path
    for position, parameter in enumerate(command.params):
        names = parameter.opts if parameter.param_type_name == "option" else [f"argument {position}"]
        for name in names:
            yield f"{path} {name}: default {parameter.default}, repeatable {parameter.multiple}"
            yield from (f"{path} {name} {choice}" for choice in choices(parameter.type_descriptor.annotation))
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_facts(f"{path} {name}", subcommand)


if __name__ == "__main__":
    cli, settings = (importlib.import_module(f"{sys.argv[1]}.{name}") for name in ("cli", "settings"))
    facts = list(command_facts("galecast", typer.main.get_command(cli.app)))
    facts += [f"setting {name} = {field.default}" for name, field in settings.Settings.model_fields.items()]
    print(json.dumps(facts))
