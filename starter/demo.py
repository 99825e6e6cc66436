"""The demo's synthetic data and its study."""

from pathlib import Path

from qxflow._errors import StudyError
from qxflow.planning.study import Study
from qxflow.sources import synthetic_fund as fund
from qxflow.sources.synthetic import LATEST_YEAR, write_synthetic_hmd
from qxflow.sources.synthetic_weeks import write_synthetic_weeks
from qxflow.stages.ingest import ingest
from qxflow.starter.choose import sound_settings
from qxflow.starter.template import study_text
from qxflow.store.files import writing

# As in the HMD, one country's annual data lag behind.
_YEARS_LATE = {"SYN_SOUTH": 2}
_FUND = f"""
[basis]
population = "{fund.POPULATION}"  # the fund's mortality improves as this population's does

[experience]
records = "fund/{fund.RECORDS}"  # the pensioners' own deaths set its level
weight = "amounts"
factors = ["band"]

[valuation]
points = "fund/{fund.MEMBERS}"
deaths = "fund/{fund.DEATHS}"  # those who died in the last year, for the roll-forward
interest = 0.03
by = ["status"]  # every result in money is also split so
stresses = ["solvency2", "ias19"]

[[valuation.segments]]  # the first that matches a member gives the basis
name = "deferred"
where = {{ status = "deferred" }}
multiplier = 0.95

[[valuation.segments]]
name = "pensioners"
"""


def write_demo(folder: Path, last_year: int) -> Path:
    """Synthetic HMD files and their study. A study that is already there is kept, with the user's changes."""
    if not 2022 <= last_year <= LATEST_YEAR:
        raise StudyError(f"The demo's last year must be from 2022 to {LATEST_YEAR}.")
    path = folder / "study.toml"
    if path.exists() and not any((folder / "hmd").glob("SYN_*")):
        raise StudyError(f"{folder} holds a study that is not the demo's. Choose another folder.")
    with writing(folder):
        # The study of an earlier demo has no nowcast to make up for a lag.
        lags = not path.exists() or "[nowcast]" in path.read_text(encoding="utf-8", errors="replace")
        write_synthetic_hmd(folder / "hmd", last_year, years_late=_YEARS_LATE if lags else None)
        write_synthetic_weeks(folder / "weekly", last_year)
        fund.write_synthetic_fund(folder / "fund", last_year)
        if not path.exists():
            sources = {"data": {"sources": [folder / "hmd"]}, "nowcast": {"sources": [folder / "weekly"]}}
            study = Study.model_validate({"name": "synthetic-demo", **sources})
            heading = "The qxflow demo. Its countries, its pension fund and their data are synthetic."
            settings, plan = sound_settings(study, ingest(study))
            demo_settings = {
                "data.sources": ["hmd"],
                "nowcast.sources": ["weekly"],
                "data.populations": plan.targets,
                "projection.paths": 2000,
            }
            text = study_text(plan.study, settings | demo_settings, heading)
            path.write_text(text + _FUND, encoding="utf-8")
    return path
