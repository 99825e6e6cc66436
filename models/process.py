"""The names of time-series processes, as a study writes them."""

import re
from dataclasses import dataclass
from typing import Literal

from qxflow._errors import StudyError

_AUTOREGRESSION = re.compile(r"AR(\d+)\.([01])")
_ORDERED = re.compile(r"(?:ARIMA\((\d+),(\d+),(\d+)\)|VARI\((\d+),(\d+)\))((?:\+CONST|\+TREND)*)")
_MOST_LAGS = 20


@dataclass(frozen=True)
class Process:
    """p autoregressive lags and q moving-average lags on the d-th differences."""

    family: Literal["regression", "ARIMA", "VARI", "auto"]
    p: int = 0
    d: int = 0
    q: int = 0
    constant: bool = False
    trend: bool = False

    def __str__(self) -> str:
        if self.family == "auto":
            return "auto"
        if self.family == "regression":
            return ("RWD" if self.constant else "RW") if self.d else f"AR{self.p}.{int(self.constant)}"
        order = f"{self.p},{self.d},{self.q}" if self.family == "ARIMA" else f"{self.p},{self.d}"
        return f"{self.family}({order}){'+const' if self.constant else ''}{'+trend' if self.trend else ''}"


def parse_process(text: str) -> Process:
    name = re.sub(r"\s", "", text).upper()
    if name in ("RW", "RWD"):
        return Process("regression", d=1, constant=name == "RWD")
    if name == "AUTO":
        return Process("auto")
    if match := _AUTOREGRESSION.fullmatch(name):
        process = Process("regression", p=int(match[1]), constant=match[2] == "1")
    elif (match := _ORDERED.fullmatch(name)) and match[4]:
        process = Process("VARI", int(match[4]), int(match[5]), 0, "+CONST" in name, "+TREND" in name)
    elif match and "+TREND" not in name:
        process = Process("ARIMA", int(match[1]), int(match[2]), int(match[3]), "+CONST" in name)
    else:
        raise StudyError(
            f"{text!r} is no process. Write RW, RWD, ARp.j (AR1.1 has an intercept, AR1.0 none), "
            "ARIMA(p,d,q), VARI(p,d) or auto. +const may follow ARIMA and VARI, and +trend may follow VARI."
        )
    if process.d > 2 or max(process.p, process.q) > _MOST_LAGS:
        raise StudyError(f"{text!r} is too large. Use at most 2 differences and {_MOST_LAGS} lags.")
    return process
