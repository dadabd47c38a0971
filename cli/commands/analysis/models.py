"""`idlecast models`."""

import json

import click

from idlecast.cli.options import json_option
from idlecast.models.registry import entries

_HEADINGS = {
    "state": "State models (replay --model on a trace of states; the agent's `model` setting)",
    "outlook": "Outlook models (the 48 hours ahead)",
    "load": "Load models (replay --model on a trace of load; the agent's `load_model` setting)",
    "plans": "Plan models (idle time by a deadline, and later windows)",
}


@click.command()
@json_option
def models(as_json: bool) -> None:
    """List the models that replay and the agent can use."""
    if as_json:
        listed = [{"name": entry.name, "kind": entry.kind, "summary": entry.summary} for entry in entries()]
        click.echo(json.dumps({"models": listed}))
        return
    formatter = click.HelpFormatter(max_width=120)
    for kind, heading in _HEADINGS.items():
        with formatter.section(heading):
            formatter.write_dl([(entry.name, entry.summary) for entry in entries() if entry.kind == kind])
    click.echo(formatter.getvalue(), nl=False)
