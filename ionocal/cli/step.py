"""What makes a command a pipeline step: its streams, exit codes, signals and threads."""

from __future__ import annotations

import functools
import json
import logging
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from ionocal.cli import process
from ionocal.cli.progress import ProgressLog
from ionocal.errors import InputError, IonocalError
from ionocal.jobs.summaries import collected_warnings, jsonable

if TYPE_CHECKING:
    from rich.table import Table

    from ionocal.jobs.execution import Runner


class Step(logging.Handler):
    """Logs and progress go to stderr. Tables go to stdout, unless JSON does."""

    def __init__(self, as_json: bool, quiet: bool, stack: ExitStack) -> None:
        from rich.console import Console

        super().__init__()
        self.as_json, self.quiet, self.stack = as_json, quiet, stack
        plain: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
        self.stderr = Console(stderr=True, quiet=quiet, soft_wrap=True, **plain)
        self.stdout = Console(width=None if sys.stdout.isatty() else 150, quiet=as_json, **plain)
        self._shown: set[str] = set()
        self._bar: Any = None
        self._log = None if self.stderr.is_terminal else ProgressLog(self.stderr.print)
        if self._log:
            stack.callback(self._log.close)

    @property
    def command_line(self) -> str:
        return shlex.join(["ionocal", *sys.argv[1:]])

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        serious = record.levelno >= logging.WARNING
        if text in self._shown:
            return
        self._shown.add(text)
        if serious:
            self.stderr.print(f"Warning: {text}", style="yellow")
        else:
            self.stderr.print(text)

    def show(self, table: Table | str, essential: bool = True) -> None:
        if essential or not self.quiet:
            self.stdout.print(table, soft_wrap=isinstance(table, str))

    def runner(self, scheduler: str | None = None) -> Runner:
        from ionocal.jobs.execution import Runner, dask_client

        return Runner(self.stack.enter_context(dask_client(scheduler)), self._progress)

    def _progress(self, label: str, done: int, total: int) -> None:
        if self._log:
            self._log.update(label, done, total)
            return
        if self._bar is None:
            from rich.progress import Progress

            self._bar = self.stack.enter_context(
                Progress(console=self.stderr, redirect_stdout=False)
            )
        if done == 0:
            self._bar.add_task(label, total=total)
        self._bar.update(self._bar.task_ids[-1], completed=done)
        if done == total:
            self._bar.stop()
            self._bar = None


def step(function: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Make a function into a command with `--json`, `--jobs`, exit codes and signals.

    The function gets a `Step` first, and returns the summary that `--json` prints.
    """

    @click.option(
        "--jobs", type=click.IntRange(1, 4096), help="Threads.  [default: the CPU affinity]"
    )
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON summary on stdout.")
    @click.option("-q", "--quiet", is_flag=True, help="No progress and no logs; errors still show.")
    @functools.wraps(function)
    def command(jobs: int | None, as_json: bool, quiet: bool, **options: Any) -> None:
        replaced: list[Path] = []
        try:
            with process.stoppable() as replaced, ExitStack() as stack:
                process.configure(jobs)
                current = Step(as_json, quiet, stack)
                stack.enter_context(_attached(current))
                stack.enter_context(process.announcing_compilation())
                warned = stack.enter_context(collected_warnings())
                summary = function(current, **options)
        except InputError as error:
            _fail(str(error), 2)
        except (IonocalError, OSError) as error:
            _fail(str(error), 1)
        except MemoryError:
            _fail("out of memory; reduce the stations or facets, or use a larger node", 1)
        except KeyboardInterrupt:
            done = [str(path) for path in replaced if not path.parent.name.endswith(".resume")]
            whole = f"only these were written, each whole: {', '.join(done)}"
            _fail(f"interrupted; {whole if done else 'no output was written or replaced'}", 1)
        if as_json:
            click.echo(json.dumps(jsonable(summary | {"warnings": warned})))

    return command


@contextmanager
def _attached(handler: Step) -> Iterator[None]:
    log = logging.getLogger("ionocal")
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            if handler.quiet:
                warnings.simplefilter("ignore")
            yield
    finally:
        log.removeHandler(handler)


def _fail(message: str, code: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(code)
