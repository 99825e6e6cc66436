"""The commands that come before a run."""

from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import AsJson, Lookback, Settings, StudyFile, load_study
from qxflow.data_contracts.places import require_local
from qxflow.reports.document import VERDICTS, Table


def init(
    data: Annotated[Path, Argument(help="A data file, folder or zip.")] = Path(),
    target: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The study file to write.")] = Path(
        "study.toml"
    ),
    name: Annotated[
        str | None, Option(help="The study's name. Default: the data's, without any date.")
    ] = None,
    model: Annotated[
        str | None,
        Option(metavar="NAME", help="The model. Default: li_lee, or lee_carter for one population."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Look at some data, and write a commented study that runs on them.

    Example: qxflow init hmd/
    """
    from qxflow.models.remarks import sentences
    from qxflow.starter.choose import starter_study
    from qxflow.starter.naming import lasting_name
    from qxflow.store.files import writing

    require_local(target, "--output")
    if target.exists() and not force:
        raise StudyError(f"{target} exists. Choose another file with --output, or replace it with --force.")
    starter = starter_study(data, target, name or lasting_name(data), model)
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(starter.text, encoding="utf-8")
    plan, warnings = starter.plan, sentences(starter.remarks, warning=True)
    output.clear_progress()
    if as_json:
        tried = {"choices": starter.choices, "verdict": starter.verdict}
        output.print_json({"path": str(target.resolve()), "warnings": warnings, **tried})
        return
    years = "{}-{}".format(*plan.fitted_years)
    output.say(f"Wrote {target}: {plan.model.name} for {', '.join(plan.targets)}, years {years}.\n")
    output.say("How it read the data", "bold")
    for finding in plan.findings:
        if finding.check in ("layout", "reading") and finding.passed:
            output.bullet(finding.message)
    output.say("\nWhat it chose", "bold")
    for choice in starter.choices:
        output.bullet(choice)
    if starter.verdict:
        output.say(f"\nTried on these data, the best estimate {VERDICTS[starter.verdict]}.\n", "bold")
    output.print_warnings(warnings, most=None)
    output.say(f"Next: {output.command_line('run', target)}")


def validate(
    study: StudyFile, lookback: Lookback = None, settings: Settings = None, as_json: AsJson = False
) -> None:
    """Show what a study's data cover and what is wrong with them, without fitting anything.

    Example: qxflow validate study.toml
    """
    from qxflow.data_contracts.inputs.coverage import describe
    from qxflow.data_contracts.inputs.findings import raise_errors
    from qxflow.models.remarks import sentences
    from qxflow.planning.make import make_plan
    from qxflow.reports.control_totals import control_table
    from qxflow.stages.ingest import ingest
    from qxflow.stages.validate import inspect

    given = load_study(study, settings, lookback)
    dataset = ingest(given)
    coverage = describe(dataset)
    totals = [totals for file in dataset.inputs for totals in file.control_totals]
    output.clear_progress()
    if not as_json:  # before the plan, whose errors are easier to mend with this in view
        rows = [
            [row["population"], row["sex"], row["years"], row["ages"], ", ".join(row["values"])]
            for row in coverage
        ]
        caption = "The data" + (" (synthetic)" if dataset.synthetic else "")
        if rows:
            output.print_table(
                Table(caption, ["Population", "Sex", "Years", "Ages", "Values"], rows, labels=5)
            )
        output.print_table(control_table(totals))
    plan = make_plan(given, dataset)
    findings = [*inspect(plan, dataset, quality={}), *plan.findings]
    errors = [finding for finding in findings if finding.severity == "error" and not finding.passed]
    remarks = [
        *(f.remark() for f in findings if f.severity == "info" or (f.severity == "warning" and not f.passed)),
        *plan.remarks,
    ]
    warnings, notes, data = (
        sentences(remarks, warning=True),
        sentences(remarks, warning=False),
        plan.study.data,
    )
    if as_json:
        window = {
            "populations": data.populations,
            "sexes": data.sexes,
            "ages": data.ages,
            "years": data.years,
        }
        found = {
            "coverage": coverage,
            "window": window,
            "checks": [asdict(finding) for finding in findings],
            "control_totals": list(map(asdict, totals)),
        }
        output.print_json(
            {"status": "invalid" if errors else "valid", "warnings": warnings, "notes": notes, **found}
        )
        for error in sentences((finding.remark() for finding in errors), warning=True):
            output.say(f"Error: {error}", error=True)
        raise Exit(2 if errors else 0)
    if data.sources:
        output.say("The study uses ages {}-{} and years {}-{}.".format(*data.ages, *data.years), "bold")
    for note in notes:
        output.bullet(note)
    output.say()
    output.print_warnings(warnings, most=None)
    raise_errors(errors)
    output.say(f"The data meet their contract. Next: {output.command_line('run', study)}")


def fetch(
    context: Context,
    what: Annotated[
        list[str] | None,
        Argument(metavar="[STUDY | CODE...]", help="A study that downloads, or HMD or Eurostat codes."),
    ] = None,
    folder: Annotated[
        Path, Option("--to", metavar="FOLDER", help="With codes: where the dated vintages go.")
    ] = Path("hmd"),
    secret: Annotated[
        str | None, Option(metavar="NAME", help="With codes: a Prefect secret that holds the login.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Download deaths and exposures from HMD, with the login in HMD_USERNAME and HMD_PASSWORD.

    Two-letter codes, such as BE, get deaths and populations from Eurostat, by default into eurostat/.

    Example: qxflow fetch BEL NLD --to hmd
    """
    from qxflow.flows.runtime.server import prefect_server
    from qxflow.planning.study import Study
    from qxflow.sources.hmd_download import NO_LOGIN, LoginError
    from qxflow.stages.download import download

    what = what or (["study.toml"] if Path("study.toml").exists() else [])
    if not what:
        raise StudyError("Name the HMD or Eurostat codes to download, as in: qxflow fetch BEL NLD")
    if len(what) == 1 and "." in what[0]:
        study = Study.from_toml(what[0])
    else:
        codes = [code.upper() for word in what for code in word.split(",")]
        site = "eurostat" if all(len(code.removesuffix("_TOT")) == 2 for code in codes) else "hmd"
        chosen = getattr(context.get_parameter_source("folder"), "name", "") != "DEFAULT"
        require_local(folder, "--to")
        given = {site: codes, "path": folder if chosen else site, "secret": secret}
        study = Study.model_validate({"name": "fetch", "data": {"sources": [given]}})
    sources, results = [source for source in study.all_sources if source.downloads], []
    if not sources:
        raise StudyError(
            f'{what[0]} downloads nothing. Add a source such as {{ hmd = ["BEL", "NLD"] }}, or name the '
            "codes here."
        )
    for source in sources:
        with prefect_server() if source.secret else nullcontext():
            fetched = download(source, _load_secret)
        if fetched is None:
            raise LoginError(f"Downloading needs an HMD login. {NO_LOGIN}")
        results.append({"path": str(fetched[0]), "new": fetched[1], "populations": source.downloads})
    output.clear_progress()
    if as_json:
        output.print_json(results)
        return
    for result in results:
        output.say(
            f"Saved a new vintage in {result['path']}"
            if result["new"]
            else f"Nothing new: {result['path']} is current."
        )
    output.say(
        "Next: "
        f"{output.command_line(*(['run', what[0]] if '.' in what[0] else ['init', results[0]['path']]))}"
    )


def _load_secret(name: str) -> tuple[str, str]:
    from qxflow.flows.runtime.blocks import load_secret

    return load_secret(name)
