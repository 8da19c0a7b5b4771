"""The commands. Each imports its work when it is called, so that `--help` is instant."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

import typer

from tmsnet import _summary
from tmsnet._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def _argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Out = Annotated[Path, _option("DIR", "The result folder.")]
Config = Annotated[Path | None, _option("FILE", "A settings file; `tmsnet init` writes one.")]
Assignments = Annotated[list[str] | None, _option("KEY=VALUE", "A setting. Repeatable.", "--set")]
Electrodes = Annotated[Path | None, _option("FILE", "Measured electrode positions.")]
Trials = Annotated[Path | None, _option("FILE", "A table of each pulse's MEP, condition or dose.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="Seeds the simulation.")]


def _working() -> AbstractContextManager[None]:
    from tmsnet.cli._terminal import terminal

    return terminal()


def _say(lines: Iterable[str]) -> None:
    typer.echo("\n".join(lines))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tmsnet {__version__}")
        raise typer.Exit


def _list_figures(asked: bool) -> None:
    if asked:
        from tmsnet.viz import FIGURES

        _say(f"{name:20}{description}" for name, description in FIGURES.items())
        raise typer.Exit


@app.callback()
def _tmsnet(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """From a TMS-EEG recording to cleaned TEPs, cortical sources, connectivity and figures."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The result folder.")] = Path(
        "tmsnet-demo"
    ),
    seed: Seed = 0,
) -> None:
    """Simulate a recording and run the whole analysis on it."""
    with _working():
        from tmsnet.pipeline._internal import describe_truth, run_demo

        result, simulation = run_demo(out, seed=seed)
    *findings, report = _summary.recording_summary(result)
    _say([*findings, *describe_truth(simulation), report])


@app.command()
def run(
    inputs: Annotated[
        list[Path],
        _argument("INPUT", "A recording (or its runs), epochs, an average, a study or BIDS root."),
    ],
    out: Out,
    config: Config = None,
    assignments: Assignments = None,
    until: Annotated[
        str, _option("STEP", "Stop after clean, tep, sources, connectivity or report (default).")
    ] = "report",
    preset: Annotated[str | None, _option("NAME", "`published`: as Petrichella (2016).")] = None,
    recipe: Annotated[str | None, _option("NAME", "auto (default), basic or none.")] = None,
    method: Annotated[
        str | None, _option("NAME", "sLORETA (default), MNE, dSPM or eLORETA.")
    ] = None,
    rois: Annotated[
        str | None,
        _option(
            "NAME|FILE",
            "peaks (default), field, motor, prefrontal, parietal, an atlas, ATLAS:REGION,REGION, "
            "a table, rois.json, an .annot or a folder of .label files.",
        ),
    ] = None,
    mri: Annotated[
        Path | None, _option("T1", "Build the head model from this image or DICOM folder.")
    ] = None,
    subject: Annotated[
        str | None, _option("NAME", "Use a head from `tmsnet head` or FreeSurfer.")
    ] = None,
    subjects_dir: Annotated[Path | None, _option("DIR", "The folder that holds it.")] = None,
    electrodes: Electrodes = None,
    navigation: Annotated[Path | None, _option("FILE", "A Brainsight or Localite export.")] = None,
    emg: Annotated[Path | None, _option("FILE", "EMG recorded apart from the EEG.")] = None,
    trials: Trials = None,
    seed: Annotated[int | None, _option("N", "Seeds all that is random (default 0).")] = None,
    jobs: Annotated[
        int | None, _option("N", "How many of a study's recordings run at once.")
    ] = None,
    scheduler: Annotated[
        str | None, _option("ADDRESS", "Send a study's recordings to this dask scheduler.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Run every step again.")] = False,
) -> None:
    """Analyse a recording or a study. A second run repeats only what has changed."""
    with _working():
        from tmsnet.pipeline._internal import run_for_summary

        result = run_for_summary(
            inputs,
            out,
            config=config,
            set=assignments,
            until=until,
            preset=preset,
            recipe=recipe,
            method=method,
            rois=rois,
            mri=mri,
            subject=subject,
            subjects_dir=subjects_dir,
            electrodes=electrodes,
            navigation=navigation,
            emg=emg,
            trials=trials,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            force=force,
        )
    if isinstance(result, list):
        _say(result)
        return
    _say(result._summary())
    if len(result.failed):
        raise typer.Exit(1)


def _settings(config: Path | None, assignments: list[str] | None, **files: Path | None) -> Any:
    from tmsnet.pipeline._internal import build_settings, settings_layers

    flags = {f"files.{role}": path for role, path in files.items()}
    return build_settings(*settings_layers(config, assignments, flags))


@app.command()
def qc(
    recording: Annotated[Path, _argument("RECORDING", "Continuous or epoched, before cleaning.")],
    out: Out,
    config: Config = None,
    assignments: Assignments = None,
    electrodes: Electrodes = None,
    trials: Trials = None,
) -> None:
    """Measure a recording's artifacts, and advise on the next one."""
    with _working():
        from tmsnet.pipeline._internal import run_quality

        settings = _settings(config, assignments, electrodes=electrodes, trials=trials)
        quality = run_quality(recording, out, settings)
    _say([*quality.advice, *_summary.outcome_summary(quality.tables), _summary.location(out)])


@app.command()
def head(
    t1: Annotated[Path, _argument("T1", "A whole-head T1 image: NIfTI, MGZ or a DICOM folder.")],
    subject: Annotated[str, _option("NAME", "The name of the new subject folder.")],
    subjects_dir: Annotated[Path, _option("DIR", "Where to put it.")],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a head that tmsnet built before.")
    ] = False,
    series: Annotated[
        str | None, _option("NUMBER", "Which series of a DICOM folder: its number or description.")
    ] = None,
) -> None:
    """Build a personal head model from a T1, with no FreeSurfer."""
    with _working():
        from tmsnet.pipeline._internal import build_head_folder

        picture = build_head_folder(t1, subject, subjects_dir, overwrite=overwrite, series=series)
    _say([f"Head model: {subjects_dir / subject}", f"Check its surfaces in {picture}"])


@app.command()
def mep(
    file: Annotated[
        Path, _argument("FILE", "A recording with EMG, a Brainsight export, or a study.")
    ],
    out: Out,
    config: Config = None,
    assignments: Assignments = None,
    trials: Trials = None,
) -> None:
    """Measure MEPs, with the threshold, curves or motor map that they allow."""
    with _working():
        from tmsnet.pipeline import _internal as pipeline

        if pipeline.is_study(file):
            layers = pipeline.settings_layers(config, assignments, {"files.trials": trials})
            lines, all_done = pipeline.run_mep_study(file, out, layers)
        else:
            summary = pipeline.run_mep(file, out, _settings(config, assignments, trials=trials))
            lines, all_done = [str(summary), _summary.location(out)], True
    _say(lines)
    if not all_done:
        raise typer.Exit(1)


@app.command()
def field(
    out: Out,
    at: Annotated[str | None, _option("ELECTRODE", "The 10-05 position under the coil.")] = None,
    angle: Annotated[
        float | None, _option("DEGREES", "The handle: 0 is backwards, 90 outwards (default 45).")
    ] = None,
    navigation: Annotated[Path | None, _option("FILE", "A Brainsight or Localite export.")] = None,
    coil: Annotated[
        str | None, _option("NAME|FILE", "magstim-70 (default), magventure-c-b60 or a .ccd file.")
    ] = None,
    didt: Annotated[float | None, _option("A_PER_US", "The intensity (default 1 A/µs).")] = None,
    intensity: Annotated[
        float | None, _option("PERCENT", "The intensity, as a share of --stimulator's output.")
    ] = None,
    stimulator: Annotated[str | None, _option("NAME", "Rapid, X100 or the coil file's.")] = None,
    mri: Annotated[Path | None, _option("T1", "Build the head model from this image.")] = None,
    subject: Annotated[
        str | None, _option("NAME", "Use a head from `tmsnet head` or FreeSurfer.")
    ] = None,
    subjects_dir: Annotated[Path | None, _option("DIR", "The folder that holds it.")] = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Compute the electric field that the coil induces on the cortex."""
    with _working():
        from tmsnet.pipeline._internal import field_settings, run_field

        flags = {
            "field.at": at,
            "field.angle_deg": angle,
            "field.didt_a_per_us": didt,
            "field.intensity_percent": intensity,
            "field.stimulator": stimulator,
            "files.navigation": navigation,
            "files.mri": mri,
            "files.subject": subject,
            "files.subjects_dir": subjects_dir,
        }
        table = run_field(out, field_settings(config, assignments, flags, coil))
    _say([*_summary.field_summary(table), _summary.location(out)])


@app.command()
def plot(
    result_dir: Annotated[Path, _argument("RESULT_DIR", "A folder written by `tmsnet run`.")],
    names: Annotated[list[str] | None, _argument("FIGURE", "The default is all.")] = None,
    out: Annotated[Path | None, _option("DIR", "The default is RESULT_DIR/figures.")] = None,
    view: Annotated[list[str] | None, _option("NAME", "A view of the cortex. Repeatable.")] = None,
    surface: Annotated[str | None, _option("NAME", "white, pial or inflated.")] = None,
    latency: Annotated[list[float] | None, _option("MS", "A latency to draw. Repeatable.")] = None,
    threshold: Annotated[
        float | None, _option("SHARE", "Hide sources below this share of the maximum.")
    ] = None,
    width: Annotated[float | None, _option("MM", "The printed width.")] = None,
    dpi: Annotated[int | None, _option("N", "Resolution (default 300).")] = None,
    formats: Annotated[
        list[str] | None, _option("EXT", "png, svg or pdf. Repeatable.", "--format")
    ] = None,
    movie: Annotated[list[str] | None, _option("EXT", "gif or mp4. Repeatable.")] = None,
    assignments: Assignments = None,
    list_names: Annotated[
        bool,
        typer.Option("--list", callback=_list_figures, is_eager=True, help="List the figures."),
    ] = False,
) -> None:
    """Redraw figures from saved results."""
    flags = {
        "views": view,
        "surface": surface,
        "latencies_ms": latency,
        "threshold": threshold,
        "width_mm": width,
        "dpi": dpi,
        "formats": formats,
        "movies": movie,
    }
    with _working():
        from tmsnet.pipeline._internal import redraw

        files = redraw(result_dir, out, names=names, assignments=assignments, flags=flags)
    _say(map(str, files))


@app.command()
def init(
    target: Annotated[
        Path | None, _argument("[FOLDER]", "A folder of recordings, to write a study file.")
    ] = None,
    out: Annotated[
        Path | None, _option("FILE", "The default is tmsnet.toml, or FOLDER/study.toml.")
    ] = None,
) -> None:
    """Write a commented settings file, or a study file for a folder of recordings."""
    with _working():
        from tmsnet.pipeline._internal import write_starter_file

        path = write_starter_file(target, out)
    _say([f"Wrote {path}"])


@app.command()
def simulate(
    out: Annotated[Path, _option("FILE", "A .fif or .vhdr file, or a folder.")] = Path(
        "simulated_raw.fif"
    ),
    config: Annotated[Path | None, _option("FILE", "Simulation settings, as TOML.")] = None,
    assignments: Assignments = None,
    seed: Seed = 0,
    background: Annotated[
        Path | None, _option("FILE", "Real resting EEG, to use as the background.")
    ] = None,
) -> None:
    """Simulate a raw recording with known sources, links, artifacts and MEPs."""
    with _working():
        from tmsnet.pipeline._internal import describe_truth, write_simulation

        path, simulation = write_simulation(
            out, config, assignments, seed=seed, background=background
        )
    _say([*describe_truth(simulation), f"Wrote the SIMULATED recording {path}"])
