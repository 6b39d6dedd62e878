"""The commands that verify and mend a stopped node's state."""

import logging
import os
import shlex
from typing import Annotated

import typer

from cvrecon.cli.nodes import ConfigOption


def check(config: ConfigOption) -> None:
    """Verify every checksum of a stopped node's state. Exits with 0 if it is sound, and with 1 if it is not."""
    from common.node.check import check_state
    from common.node.site.settings import load_settings

    settings = load_settings(config)
    findings = check_state(settings)
    for damage in findings:
        typer.echo(f"{damage.code}: {damage.path} {damage.problem}")
    if findings:
        typer.echo(f"To go on without what is damaged: cvrecon recover --config {shlex.quote(str(config))}")
        raise typer.Exit(1)
    typer.echo(f"{settings.state_dir} is sound.")


def recover(
    config: ConfigOption,
    restored: Annotated[
        bool, typer.Option("--restored", help="The state is from a backup, although the node has not found that out.")
    ] = False,
) -> None:
    """Make a stopped node's state safe to go on with.

    What is damaged is dropped. A state that was restored loses all its keys, secrets and open batches.
    """
    from common.node.recovery import recover_state
    from common.node.site.settings import load_settings

    os.umask(0o077)
    logging.disable()  # the sentences say it all
    settings, steps = load_settings(config), 0
    for sentence in recover_state(settings, restored):
        typer.echo(sentence)
        steps += 1
    if steps:
        typer.echo("The node can start again.")
    else:
        typer.echo("Nothing more needs mending. If this state is from a backup, run this again with --restored.")
