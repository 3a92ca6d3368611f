"""The commands that run studies and show their results."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from jaxcsi.cli.cache import use_compilation_cache
from jaxcsi.cli.reading import reading_options
from jaxcsi.cli.settings import PATH, parse_labels, parse_settings, parse_value


def _options(*options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


# An option that works alone, or with a value.
_SWITCH: dict[str, Any] = {"is_flag": False, "flag_value": "true", "default": None}
_study_options = _options(
    click.option("--seed", type=int, help="Seed of all random draws."),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Set any key of the study, such as snr_db=0,15 or options.vstd.max_paths=64. "
        "May be repeated.",
    ),
)
_run_options = _options(
    click.option("--trials", type=int, help="Trials of each point."),
    _study_options,
    click.option("--stop-ci95-db", type=float, help="Stop once all intervals are this narrow."),
    click.option("--workers", type=int, help="Start this many local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster."),
    click.option(
        "--memory", "memory_gb", type=float, metavar="GB", help="Budget of each process [4]."
    ),
    click.option("--overwrite", is_flag=True, help="Start afresh and replace the result."),
    click.option("--recompute", is_flag=True, help="Redo the values of methods that have changed."),
    click.option("--dry-run", is_flag=True, help="Print points, compilations and memory only."),
    click.option("--quiet", is_flag=True, help="Show no progress bar."),
)


@click.command()
@click.argument("study")
@click.option("--out", type=PATH, metavar="FILE.nc", help="The result [STUDY.nc, here].")
@_run_options
def sweep(study: str, out: Path | None, **options: Any) -> None:
    """Run STUDY, a TOML file or a shipped study such as quickstart.

    Writes the result with a PNG beside it. The same command goes on after an interruption.
    """
    from jaxcsi.api.studies import run_sweep

    _run(run_sweep, {"study": study}, out or Path(f"{Path(study).stem}.nc"), **options)


@click.command()
@click.argument("channels", type=PATH)
@click.option("--out", type=PATH, metavar="FILE.nc", help="The result [CHANNELS-result.nc, here].")
@reading_options
@click.option("--cell-size", "cell_size_m", metavar="METRES", help="Side of a cell [2].")
@click.option("--soundings", metavar="W", help="Positions to sound in each cell [10].")
@click.option("--snr-db", metavar="LIST", help="SNR points [0,10,15].")
@click.option(
    "--estimators", "estimator", metavar="LIST", help="To compare [trivial,sa-bce,sa-wbce]."
)
@click.option("--study", metavar="STUDY", help="Take all other settings from this study.")
@_run_options
def evaluate(channels: Path, out: Path | None, study: str | None, **options: Any) -> None:
    """Run a study on your own CHANNELS, a file or a folder.

    Positions are binned into cells; the first of each cell are sounded and the rest are users.
    Without positions, all are users of the estimators that need no database.
    """
    from jaxcsi.api import studies
    from jaxcsi.io.importers import FORMAT_OPTIONS

    for name in ("cell_size_m", "soundings", "snr_db", "estimator"):
        options[name] = None if options[name] is None else parse_value(options[name])
    inputs = {"channels": channels, "study": study}
    inputs |= {name: options.pop(name) for name in ("array", "fastest", *FORMAT_OPTIONS)}
    _run(studies.evaluate, inputs, out or Path(f"{channels.resolve().stem}-result.nc"), **options)


@click.command()
@click.argument("study")
@click.option("--out", type=PATH, metavar="FILE.nc", help="The result [STUDY-time.nc, here].")
@click.option("--trials", type=int, help="Trials of each point, for its NMSE.")
@_study_options
@click.option("--memory", "memory_gb", type=float, metavar="GB", help="Memory budget [4].")
@click.option("--quiet", is_flag=True, help="Show no progress bar.")
def time(
    study: str,
    out: Path | None,
    settings: Sequence[str],
    memory_gb: float | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Time each estimator of STUDY for one slot, and plot NMSE against that time."""
    from jaxcsi.api.timing import time_estimators
    from jaxcsi.cli.table import format_times

    out, changes = out or Path(f"{Path(study).stem}-time.nc"), parse_settings(settings, **options)
    use_compilation_cache()
    result = time_estimators(study, out, memory_gb=memory_gb, progress=not quiet, **changes)
    click.echo(format_times(result))
    _say_written(out)


@click.command()
@click.argument("study")
@click.option("--out", type=PATH, required=True, help="A .nc, .npz or .mat file.")
@click.option("--drop", type=int, default=0, help="Which of the study's drops [0].")
@_study_options
def generate(study: str, out: Path, drop: int, settings: Sequence[str], seed: int | None) -> None:
    """Write the channels of one drop of STUDY, as evaluate reads them."""
    from jaxcsi.api import studies

    use_compilation_cache()
    channels = studies.generate(study, out, drop=drop, **parse_settings(settings, seed=seed))
    click.echo(f"Wrote {channels.num_channels} positions on a {channels.array} array to {out}.")


@click.command()
@click.argument("result", type=PATH)
@click.option("--out", type=PATH, help="A .png, .pdf or .svg file [RESULT.png].")
@click.option("--metric", help="Such as nmse, rate or nmse_by_user.")
@click.option("--x", metavar="DIM", help="The horizontal axis.")
@click.option("--lines", metavar="DIMS", help="Dimensions that get a curve for each value.")
@click.option("--panels", metavar="DIMS", help="One or two that get a panel for each value.")
@click.option("--heatmap", metavar="DIM", help="Draw a heat map with this vertical axis.")
@click.option("--select", multiple=True, metavar="DIM=VALUES", help="Keep only these values.")
@click.option(
    "--cdf", **_SWITCH, metavar="[DIMS]", help="Draw the distribution over trials and these."
)
@click.option("--rank", **_SWITCH, metavar="[DIM]", help="Rank the estimators, or these values.")
@click.option("--label", multiple=True, metavar="NAME=WORDS", help="Your words for a name.")
@click.option("--title", help="In place of the study's; an empty one leaves no heading.")
@click.option("--size", metavar="column|page|WxH", help="For a paper; width and height in inches.")
@click.option("--map", "as_map", is_flag=True, help="Draw each user's value over the ground.")
def plot(
    result: Path,
    out: Path | None,
    select: Sequence[str],
    label: Sequence[str],
    as_map: bool,
    **view: Any,
) -> None:
    """Draw the RESULT of a sweep or an evaluation."""
    from jaxcsi.api import figures

    out = out or result.with_name(f"{result.stem}-map.png" if as_map else f"{result.stem}.png")
    for name in ("cdf", "rank"):
        view[name] = {"true": True, "false": False}.get(view[name], view[name])
    view |= {"select": parse_settings(select) or None, "labels": parse_labels(label)}
    if as_map:
        taken = {name: view.pop(name) for name in ("metric", "select")}
        if any(view.values()):
            raise click.UsageError("--map takes only --metric, --select and --out.")
        figures.plot_map(result, out, **taken)
    else:
        figures.plot(result, out, **view)
    click.echo(f"Wrote {out}.")


@click.command()
@click.argument("result", type=PATH)
@click.option("--out", type=PATH, required=True, help="A .csv, .mat or .tex file.")
@click.option("--metric", help="For LaTeX: only this metric.")
@click.option("--select", multiple=True, metavar="DIM=VALUES", help="For LaTeX: only these values.")
@click.option("--label", multiple=True, metavar="NAME=WORDS", help="For LaTeX: words for a name.")
@click.option("--digits", type=int, help="For LaTeX: decimals of dB [2], else significant [3].")
@click.option("--transpose", is_flag=True, help="For LaTeX: swap the rows and the columns.")
@click.option("--intervals/--no-intervals", default=True, help="For LaTeX: the 95 % intervals.")
def export(
    result: Path, out: Path, select: Sequence[str], label: Sequence[str], **table: Any
) -> None:
    """Write a RESULT as CSV, for MATLAB, or as a LaTeX table."""
    from jaxcsi.api.export import export_result

    export_result(result, out, select=parse_settings(select), labels=parse_labels(label), **table)
    click.echo(f"Wrote {out}.")


@click.command()
@click.argument("results", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, required=True, metavar="FILE.nc", help="The pooled result.")
def pool(results: Sequence[Path], out: Path) -> None:
    """Join RESULTS of one study with different seeds, as from a job array."""
    from jaxcsi.api.analysis import pool_results
    from jaxcsi.cli.table import format_table

    click.echo(format_table(pool_results(results, out)))
    click.echo(f"Wrote {out}.")


@click.group(invoke_without_command=True)
@click.pass_context
def studies(context: click.Context) -> None:
    """List the shipped studies, or copy one to edit."""
    if context.invoked_subcommand is None:
        context.invoke(list_)


@studies.command("list")
def list_() -> None:
    """Name each shipped study and what it shows."""
    from jaxcsi.io.study import list_studies

    titles = list_studies()
    for name, title in titles.items():
        click.echo(f"{name:{max(map(len, titles))}}  {title}")


@studies.command()
@click.argument("name")
@click.argument("to", type=PATH, required=False)
def copy(name: str, to: Path | None) -> None:
    """Copy the study NAME to NAME.toml, or to TO."""
    from jaxcsi.io.study import copy_study

    path = copy_study(name, to)
    click.echo(f"Wrote {path}. Edit it, then run: jaxcsi sweep {path}")


@click.command()
def check() -> None:
    """Test and time the device that JAX runs on. Exits with status 1 if a check fails."""
    from jaxcsi.api.check import check_device

    found = check_device()
    click.echo(f"Device: {found.device}")
    for finding, passed in found.findings.items():
        click.echo(f"{'ok    ' if passed else 'FAILED'}  {finding}.")
    click.echo(
        f"A small study took {found.first_run_s:.1f} s with compilation, "
        f"and {found.second_run_s:.2f} s without."
    )
    raise SystemExit(0 if all(found.findings.values()) else 1)


COMMANDS = (sweep, evaluate, time, generate, plot, export, pool, studies, check)


def _run(
    function: Callable[..., Any],
    inputs: dict[str, Any],
    out: Path,
    settings: Sequence[str],
    dry_run: bool,
    quiet: bool,
    **options: Any,
) -> None:
    from jaxcsi.api import studies
    from jaxcsi.cli.table import format_table

    names = ("workers", "scheduler", "memory_gb", "overwrite", "recompute")
    how = {name: options.pop(name) for name in names}
    changes = parse_settings(settings, **options)
    inputs = {name: value for name, value in inputs.items() if value is not None} | changes
    use_compilation_cache()
    if dry_run:
        cost = studies.dry_run(memory_gb=how["memory_gb"], **inputs)
        click.echo(
            f"Points:           {cost.points:,}, of {cost.trials:,} trials each\n"
            f"Distinct values:  {cost.jobs:,} per trial\n"
            f"Compilations:     {cost.compilations}\n"
            f"Estimated memory: {cost.memory_gb:.2f} GB per process"
        )
        return
    result = function(out=out, progress=not quiet, **how, **inputs)
    if "report" in result.attrs:
        click.echo(f"{result.attrs['report']}\n")
    click.echo(format_table(result))
    _say_written(out)


def _say_written(out: Path) -> None:
    written = [path for path in (out, out.with_suffix(".png")) if path.exists()]
    click.echo(f"Wrote {' and '.join(map(str, written))}.")
