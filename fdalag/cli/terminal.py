"""How a command meets the terminal: messages, exit codes and the files it will write."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from fdalag import startup
from fdalag.errors import FdalagError, FdalagWarning
from fdalag.remedies import for_shell
from fdalag.wording import printable

# The code that a shell gives to a program ended by SIGPIPE.
_PIPE_CLOSED = 141


class Commands(click.Group):
    """Turns whatever a user can cause into one plain message and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*self.commands, "crosscheck"]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name != "crosscheck":
            return super().get_command(ctx, cmd_name)
        # By name, since the bridge to R is built on the command line's parts.
        return importlib.import_module("fdalag.r_bridge.checks.command").crosscheck

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["fdalag.arguments"] = list(args)  # for the report
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            startup.finish()
            with _plain_warnings():
                return super().invoke(ctx)
        except FdalagError as error:
            raise click.ClickException(_as_message(error)) from None
        except MemoryError:
            raise click.ClickException(
                "Out of memory. Read less with --variable, --select or --sites, or use --chunks."
            ) from None
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(startup.INTERRUPTED)
        except BrokenPipeError:
            # Python flushes stdout once more on exit, and would report that failure.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(_PIPE_CLOSED)
        except OSError as error:
            raise click.ClickException(_as_message(error)) from None


def with_flags(text: str) -> str:
    """The library's advice names keywords, as in period='year'; here they are options."""
    context = click.get_current_context(silent=True)
    root = context and context.find_root().command
    commands = root.commands.values() if isinstance(root, click.Group) else ()
    flags = {
        str(each.name): [each.opts[0], *each.secondary_opts]
        for command in commands
        for each in command.params
        if isinstance(each, click.Option)
    }
    return for_shell(text, flags)


def check_outputs(paths: Iterable[Path], inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any long work, files that cannot be written or that are being read."""
    sources = [Path(each).expanduser() for each in inputs if each is not None]
    for path in paths:
        if path.exists() and not path.is_file():
            raise FdalagError(f"Cannot write {path}: it exists and is not an ordinary file.")
        if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in sources):
            raise FdalagError(f"Cannot write {path}: it is one of the inputs. Change --out.")
        folder = next(each for each in path.absolute().parents if each.exists())
        if not folder.is_dir():
            raise FdalagError(f"Cannot write {path}: {folder} is a file, not a folder.")
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise FdalagError(f"Cannot write {path}: {error.strerror}.") from None


def _as_message(problem: object) -> str:
    return with_flags("\n".join(map(printable, str(problem).splitlines())))


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *origin: Any, **more: Any) -> None:
        if (text := _as_message(message)) not in seen:
            seen.add(text)
            click.echo(f"Warning: {text}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FdalagWarning)
        warnings.showwarning = show
        yield
