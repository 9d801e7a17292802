"""Arguments and options that several commands share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)

run_argument = click.argument("run_dir", metavar="RUN", type=PATH)
overrides_argument = click.argument("overrides", metavar="[KEY.PATH=VALUE]...", nargs=-1)
out_option = click.option(
    "--out", type=PATH, required=True, metavar="DIR", help="The folder to write to."
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an existing result.")
resume_option = click.option("--resume", is_flag=True, help="Continue a run that was stopped.")
