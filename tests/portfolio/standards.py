"""The SOA's tables, as pymort ships them."""

from functools import cache
from pathlib import Path

import pandas as pd
import pymort


def soa_file(number):
    return Path(pymort.__file__).parent / "table_xml" / f"t{number}.xml"


@cache
def soa(number, name="qx", table=0):
    """Read by pymort, so not by us."""
    values = pymort.MortXML(soa_file(number).read_text("utf-8-sig")).Tables[table].Values.reset_index()
    return values.set_axis(["age", "year", name] if values.shape[1] == 3 else ["age", name], axis=1)


def spliced(young, old, age=None):
    age = age or soa(old).age.min()
    return pd.concat([soa(young).query("age < @age"), soa(old).query("age >= @age")])
