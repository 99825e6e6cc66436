"""Synthetic weekly deaths that add up to some annual ones."""

import numpy as np
import pandas as pd


def weekly_deaths(annual, first_year=2005, bounds=(60, 65, 70, 75, 80, 85, 91), last_week="2999-W01"):
    """Each year's deaths, spread evenly over its days, in STMF's input layout. The oldest group has none."""
    days = pd.date_range(f"{first_year}-01-01", f"{annual.year.max()}-12-31")
    calendar = days.isocalendar().assign(calendar_year=days.year, share=1 / (365 + days.is_leap_year))
    calendar = calendar[calendar.groupby(["year", "week"]).day.transform("size") == 7]
    calendar = calendar[
        calendar.year.astype(str) + "-W" + calendar.week.astype(str).str.zfill(2) <= last_week
    ]
    groups = annual.assign(age=pd.cut(annual.age, [*bounds, 999], right=False, labels=bounds))
    groups = groups.groupby(["population", "sex", "year", "age"], observed=False).deaths.sum().reset_index()
    daily = calendar.merge(groups.rename(columns={"year": "calendar_year"}).astype({"age": int}))
    daily["deaths"] *= daily.share
    weekly = daily.groupby(["population", "year", "week", "sex", "age"]).deaths.sum().reset_index()
    widths = dict(zip(bounds, [*map(str, np.diff(bounds)), "+"], strict=True))
    weekly = weekly.assign(sex=weekly.sex.str[0], width=weekly.age.map(widths)).astype(
        {"year": int, "week": int}
    )
    return weekly.set_axis(["PopCode", "Year", "Week", "Sex", "Age", "Deaths", "AgeInterval"], axis=1)
