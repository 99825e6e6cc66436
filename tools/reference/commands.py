"""The commands, from their own help."""

import typer

from qxflow.cli.main import app
from tools.reference.markdown import table

_SHARED = ("--store", "--json")


def markdown() -> str:
    parts = []
    for name, command in typer.main.get_command(app).commands.items():
        purpose, _, example = command.help.rpartition("Example: ")
        rows = []
        for parameter in (parameter for parameter in command.params if parameter.opts[0] not in _SHARED):
            is_option = parameter.opts[0].startswith("-")
            value = parameter.metavar or (
                "" if getattr(parameter, "is_flag", False) else parameter.name.upper()
            )
            words = f"{', '.join(parameter.opts) * is_option} {value}".strip()
            stated = parameter.default not in (None, False, "") and "Default" not in parameter.help
            rows.append([f"`{words}`", parameter.help + f" Default: `{parameter.default}`." * stated])
        parts += [f"### {name}", purpose.strip(), f"    {example}", table(["argument", "meaning"], rows)]
    return "\n\n".join(filter(None, parts))
