"""The commands that make runs."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import (
    AsJson,
    Dask,
    KeyFile,
    Lookback,
    Over,
    Port,
    RunName,
    Settings,
    StorePath,
    StudyFile,
    load_key,
    load_study,
    whole_numbers,
)
from qxflow.data_contracts.places import require_local

if TYPE_CHECKING:
    from qxflow.planning.study import Study
    from qxflow.store.manifest import Manifest
    from qxflow.store.runs import Store


def demo(
    folder: Annotated[Path, Argument(help="Where to write the data and the study.")] = Path("qxflow-demo"),
    last_year: Annotated[
        int, Option(metavar="YEAR", help="The data's last year. A later one plays next year's update.")
    ] = 2024,
    store: StorePath = None,
    as_json: AsJson = False,
    files_only: Annotated[bool, Option("--files-only", help="Write the files, and do not run.")] = False,
) -> None:
    """Write synthetic HMD files, a synthetic pension fund and a study, and run it.

    Example: qxflow demo
    """
    from qxflow.starter.demo import write_demo
    from qxflow.store.runs import Store

    require_local(folder, "The demo's folder")
    store = Store(store).address  # a store that cannot be used is refused before anything is written
    study = write_demo(folder, last_year)
    output.say(
        f"Wrote synthetic data for 1975-{last_year} and a synthetic fund to {folder}. The study is {study}.",
        error=True,
    )
    if not files_only:
        run(study, store=store, as_json=as_json)
    elif as_json:
        output.print_json({"study": str(study)})


def run(
    study: StudyFile,
    lookback: Lookback = None,
    over: Over = "data",
    settings: Settings = None,
    if_changed: Annotated[
        bool, Option("--if-changed", help="Make no new tables if nothing changed since the study's last run.")
    ] = False,
    dask: Dask = None,
    store: StorePath = None,
    as_json: AsJson = False,
    draft: Annotated[
        bool, Option("--draft", help="A quick look: write only a report, which cannot be approved.")
    ] = False,
    key: KeyFile = None,
) -> None:
    """Project a study, compare it with its last approved run, and store it.

    Example: qxflow run study.toml --lookback 30 --set projection.horizon=60
    """
    if draft:
        if dask or if_changed or key:
            raise StudyError(
                "A draft uses no Prefect and no store. Leave out --dask, --if-changed and --key."
            )
        from qxflow.cli.draft import show_draft

        show_draft(load_study(study, settings, lookback, over), Path(f"{study.stem}-draft.html"), as_json)
        return
    with ExitStack() as stack:
        if if_changed:
            from qxflow.flows.unattended import telling_of_failure
            from qxflow.store.address import chosen_store

            stack.enter_context(telling_of_failure(study, settings, str(chosen_store(store))))
        given = load_study(study, settings, lookback, over)
        _launch("annual_update", "projection", given, store, dask, key, as_json, skip_unchanged=if_changed)


def sweep(
    study: StudyFile,
    lookbacks: Annotated[
        str | None, Option(metavar="LIST", help="Numbers of years, such as 20,30,40.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=A,B",
            help="A study key and its values; an empty one unsets it. Repeat it for a grid.",
        ),
    ] = None,
    over: Over = "data",
    settings: Settings = None,
    dask: Dask = None,
    store: StorePath = None,
    as_json: AsJson = False,
    key: KeyFile = None,
) -> None:
    """Run a study under several choices or lookbacks, and show what each does.

    Under another model.name the time-series processes return to that model's defaults.
    A choice of several keys is a table, as in "shock={data.shock_years=[2020,2022]},{model.trend_end=2019}".

    Example: qxflow sweep study.toml --vary model.name=lee_carter,cbd
    """
    from qxflow.planning.study import with_lookback
    from qxflow.planning.variations import variants_of

    if lookbacks is None and not vary:
        raise StudyError("Say what to vary: --vary model.name=lee_carter,cbd, or --lookbacks 20,30,40.")
    years, given = (
        None if lookbacks is None else whole_numbers(lookbacks, "--lookbacks"),
        load_study(study, settings),
    )
    # Refuse what is wrong before anything starts.
    with_lookback(given, min(years) if years else None, over)
    variants_of(vary or [])
    _launch(
        "lookback_sweep", "sweep", given, store, dask, key, as_json, lookbacks=years, over=over, vary=vary
    )


def backtest(
    study: StudyFile,
    settings: Settings = None,
    dask: Dask = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Refit at past origins, and score forecasts and bands against what happened.

    Example: qxflow backtest study.toml --set backtest.horizon=5
    """
    _launch("backtest", "backtest", load_study(study, settings), store, dask, None, as_json)


def monitor(
    study: StudyFile,
    week: Annotated[
        str | None,
        Option(
            "--week", metavar="WEEK", help="The last week to count, as 2022-W26. Default: the newest but two."
        ),
    ] = None,
    settings: Settings = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Set this year's weekly deaths against the approved run's, and give the outlook for the next update.

    Example: qxflow monitor study.toml --week 2022-W26
    """
    from qxflow.stages.analyses.monitor import parse_week, require_weekly_deaths

    require_weekly_deaths(loaded := load_study(study, settings))
    if week is not None:
        parse_week(week)
    _launch("monitor", "monitor", loaded, store, None, None, as_json, week=week)


def rerun(
    run: RunName, dask: Dask = None, store: StorePath = None, as_json: AsJson = False, key: KeyFile = None
) -> None:
    """Make a run again from the store's snapshots, and say whether the tables are identical.

    Example: qxflow rerun latest
    """
    from qxflow.flows.runtime.launch import launch
    from qxflow.store.runs import Store

    place = Store(store)
    original = place.open(run)
    _conclude(
        launch(
            "rerun",
            place,
            original.manifest["name"],
            original.manifest["kind"],
            dask,
            load_key(key),
            run=original.id,
        ),
        place,
        as_json,
    )


def serve(
    study: StudyFile,
    cron: Annotated[
        str | None,
        Option(metavar="EXPR", help="When to run: minute hour day month weekday. Default: as last time."),
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The schedule's time zone. Default: UTC.")
    ] = None,
    port: Port = None,
    lookback: Lookback = None,
    settings: Settings = None,
    store: StorePath = None,
    key: KeyFile = None,
) -> None:
    """Stay up and run a study on a schedule, with Prefect's UI on this machine.

    Example: qxflow serve study.toml --cron "0 6 15 1 *"
    """
    from qxflow.flows.runtime import serve as serving
    from qxflow.store.runs import Store

    given = load_study(study, settings, lookback)
    parameters: dict[str, Any] = {"lookback": lookback, "settings": settings}
    if key:  # better to fail now, while somebody is watching
        from qxflow.store import ssh

        ssh.load_key(key, ssh.passphrase_from_environment)
        parameters["key"] = str(key.expanduser().resolve())
    serving.serve(study, given, Store(store), cron, timezone, port, parameters, output.say)


def ui(port: Port = None) -> None:
    """Show the private Prefect server's records, schedules and blocks in a browser.

    Example: qxflow ui
    """
    from qxflow.flows.runtime.serve import show_records

    show_records(port, output.say)


def _launch(
    flow: str,
    kind: str,
    study: Study,
    store: str | None,
    dask: str | None,
    key: Path | None,
    as_json: bool,
    **parameters: Any,
) -> None:
    from qxflow.data_contracts.study import settings_of
    from qxflow.flows.runtime.launch import launch
    from qxflow.store.runs import Store

    place = Store(store)
    _conclude(
        launch(flow, place, study.name, kind, dask, load_key(key), study=settings_of(study), **parameters),
        place,
        as_json,
    )


def _conclude(result: dict[str, Any], store: Store, as_json: bool) -> None:
    output.clear_progress()
    made = store.open(result["run_id"])
    output.print_failure(made.manifest, error=as_json)
    if as_json:
        output.print_run_as_json(result)
    else:
        output.print_outcome(made, f"run {made.id}", result["warnings"])
        if "identical" in result:
            verdict = (
                "identical to"
                if result["identical"]
                else f"NOT identical ({', '.join(result['different_tables'])}) to"
            )
            output.say(f"The tables are {verdict} those of run {result['rerun_of']}.", "bold")
            if not result["identical"] and result["environment_changes"]:
                output.say(
                    "The software changed since that run. If it now corrects a result, the manual's "
                    "validation page says which. For the size of the effect: "
                    + output.command_line("diff", result["rerun_of"], made.id, store=store)
                )
            output.say(f"Environment: {'; '.join(result['environment_changes']) or 'the same'}.")
        output.say(f"Report: {result['report']}")
        _say_next(result, made.manifest, store)
    if made.manifest["status"] == "partial":
        raise Exit(3)


def _say_next(result: dict[str, Any], manifest: Manifest, store: Store) -> None:
    if result.get("verdict") not in ("pass", "warn") or "rerun_of" in result:
        output.say(f"Next:   {output.command_line('report', result['run_id'], '--open', store=store)}")
        return
    has_policy = bool(store.read()[0].policy)
    key = ["--key", "YOUR_PRIVATE_KEY"] if has_policy or manifest["study"]["review"].get("signers") else []
    words = ["approve", result["run_id"], "--reason", "why you accept it", *key]
    output.say(f"Next:   {output.command_line(*words, store=store)}")
    if has_policy:
        output.say("        Under the store's policy, that is for a signer other than you.")
    if not key:
        output.say("        To sign the approval, add --key and your SSH private key.")
    output.say(f"        Or review it in a browser: {output.command_line('desk', store=store)}")
