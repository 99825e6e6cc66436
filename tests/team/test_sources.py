"""Inputs from a bucket and from a database give the numbers that their files give."""

import os

import pandas as pd
import pytest
import sqlalchemy

import qxflow
from qxflow.sources import synthetic_fund
from qxflow.sources.buckets import Bucket
from tests.helpers import close, lee_carter_world, project, saved, study_file
from tests.servers import DATABASE_PASSWORD
from tests.team.stores import BUCKETS

pytestmark = pytest.mark.slow


@pytest.fixture
def database(request, postgres, tmp_path, monkeypatch):
    """Give a function that makes a table, in the database that POLICY_DB names."""
    is_sqlite = getattr(request, "param", "") == "sqlite"
    monkeypatch.setenv("POLICY_DB", url := f"sqlite:///{tmp_path}/fund.db" if is_sqlite else postgres())
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    return lambda name, frame, **types: frame.to_sql(name, engine, index=False, dtype=types)


def query(sql):
    return {"sql": sql, "connection": "POLICY_DB"}


@pytest.mark.parametrize("kind", BUCKETS)
def test_a_file_or_a_folder_in_a_bucket(kind, new_place, command, tmp_path):
    path, url = saved(lee_carter_world(), tmp_path, "cells.csv"), new_place(kind)
    Bucket(url).write("data/cells.csv", path.read_bytes())
    for source in (f"{url}/data", f"{url}/data/", f"{url}/data/cells.csv"):
        assert project(source).table("rates").equals(project(path).table("rates"))
    assert "does not exist" in command("validate", study_file(tmp_path, f"{url}/dat"), expect=2).err
    command("init", f"{url}/data", "--force")
    command("validate", "study.toml")


@pytest.mark.parametrize("database", ["postgres", "sqlite"], indirect=True)
def test_members_records_and_national_data_from_queries(database, synthetic, tmp_path):
    synthetic_fund.write_synthetic_fund(tmp_path, 2024)
    keys, queries = {"data__populations": "SYN_NORTH", "projection__horizon": 5}, {}
    for key, name, step in (
        ("valuation__points", synthetic_fund.MEMBERS, 40),
        ("experience__records", synthetic_fund.RECORDS, 8),
    ):
        frame = pd.read_csv(tmp_path / name).iloc[::step]
        keys[key], dates = saved(frame, tmp_path, name), [column for column in frame if "date" in column]
        frame = frame.assign(**{column: pd.to_datetime(frame[column]).dt.date for column in dates})
        types = dict.fromkeys(dates, sqlalchemy.Date) | {"amount": sqlalchemy.Numeric(12, 2)}
        database(key, frame, **{column: kind for column, kind in types.items() if column in frame})
        queries[key] = query(f"select * from {key} where sex not like '%:x'")
    from_files, from_queries = project(synthetic, **keys), project(synthetic, **keys | queries)
    close(from_queries.table("liabilities").value, from_files.table("liabilities").value, relative=1e-12)
    database("cells", cells := lee_carter_world())
    rates = project([query("select * from cells")]).table("rates")
    assert rates.equals(project(saved(cells, tmp_path)).table("rates"))


def test_a_rerun_needs_no_database_and_no_secret_is_kept(database, cli, tmp_path, monkeypatch, caplog):
    members = pd.DataFrame({"name": "Planted Name", "sex": "male", "age": [65, 70, 75], "amount": 1000})
    database("members", members)
    text = '[valuation]\npoints = { sql = "select * from members", connection = "POLICY_DB" }'
    finished = cli("run", study_file(tmp_path, saved(lee_carter_world(), tmp_path), text))
    monkeypatch.delenv("POLICY_DB")
    assert cli("rerun", "latest", "--json").json["identical"]
    kept = b"".join(path.read_bytes() for path in (tmp_path / "qxflow-store").rglob("*") if path.is_file())
    for secret in (DATABASE_PASSWORD, "Planted"):
        assert secret.encode() not in kept and secret not in finished.out + finished.err + caplog.text


@pytest.mark.parametrize(
    ("sql", "url", "words"),
    [
        ("select * from members", None, "is not set"),
        ("select * from members", lambda url: url.replace("hush", "hush-wrong"), "cannot connect"),
        ("select * from members", lambda url: url.replace("hush", "hush@"), "%40"),
        ("select * from members", lambda url: url.replace("postgresql+psycopg", "other"), "not installed"),
        ("select * from membres", str, "membres"),
        ("select name::int from members", str, "invalid input syntax"),
        ("select lines::int from members", str, "invalid input syntax"),
        ("select quoted::int from members", str, "invalid input syntax"),
        ("select '{}'::jsonb from members", str, "no header row"),
        ("select * from members", lambda url: url.replace("hush", "hush@hush?"), "%40"),
        ("select * from members where age > 200", str, "no rows"),
        ("select age, age from members", str, "two columns"),
        ("delete from members returning *", str, "failed"),
    ],
)
def test_a_fault_is_named_without_the_password_or_a_cell(sql, url, words, database, monkeypatch):
    names = {"name": "Planted Name", "lines": "Planted\nName", "quoted": '"Planted" Name'}
    database("members", pd.DataFrame([names | {"age": 65}]))
    monkeypatch.setenv("POLICY_DB", url(os.environ["POLICY_DB"]) if url else "")
    with pytest.raises(qxflow.QxflowError, match=words) as raised:
        project([query(sql)])
    assert "hush" not in str(raised.value) and "Planted" not in str(raised.value)
