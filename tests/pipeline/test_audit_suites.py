"""An office tightens, waives and extends the suites."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae
from sae.errors import AuditError, SettingsError
from sae.pipeline.audit import great_expectations
from sae.pipeline.audit.suites import load_checks
from sae.pipeline.runs.opening import Run
from sae.pipeline.settings.publishing import AuditSettings
from tests.pipeline.audited import audited
from tests.pipeline.tiny import country, write_pipeline

BETWEEN = "expect_column_values_to_be_between"


def suite(folder, *expectations):
    (folder / "ours.json").write_text(json.dumps({"expectations": expectations}), encoding="utf-8")
    return {"suites": [str(folder / "ours.json")]}


def own(name, kind=BETWEEN, table="harmonised.survey", severity="critical", meta=(), **kwargs):
    meta = {"name": name, "table": table, **dict(meta)}
    return {"type": kind, "kwargs": kwargs, "severity": severity, "meta": meta}


def test_an_office_tightens_and_adds_checks(tmp_path):
    oldest = {"query": "select max(age) as age from harmonised.census;"}
    audit = audited(
        tmp_path,
        audit=suite(
            tmp_path,
            {
                "meta": {"name": "similar_means"},
                "kwargs": {"max_value": 0.05},
                "severity": "critical",
            },
            own("adults", column="age", min_value=18),
            own("modest", column="_welfare", max_value=6000, severity="warning"),
            own("richest", "expect_column_max_to_be_between", column="_welfare", max_value=1),
            own("mean_age", "expect_column_mean_to_be_between", column="age", max_value=1),
            own("oldest", column="age", max_value=70, meta=oldest | {"found": "an age of {age}"}),
            own("typo", column="agee", min_value=0, severity="info"),
            own("no_table", table="audit.nothing", column="age", min_value=0, severity="info"),
            own("no_rows", column="age", min_value=0, meta={"where": "age < 0"}),
            own("bad_cast", column="x", min_value=0, meta={"where": "_id::integer > 0"}),
            own("writes", column="x", min_value=0, meta={"query": "drop table audit.linkage"}),
        ),
    )
    failed = audit.failed
    assert "adults" in audit.passed
    assert audit.blocked == failed.keys() - {"modest"}
    assert failed["modest"] == "1 unexpected rows in harmonised.survey: rows 282"
    assert "not shown" in failed["richest"]
    assert (failed["mean_age"], failed["oldest"]) == ("49.2", "an age of 79")
    assert failed["no_rows"] == "no value of age to judge"
    assert all("crashed" in failed[name] for name in ("typo", "no_table", "bad_cast", "writes"))
    assert "H0" not in audit.error
    assert audit.rows("select suite, expected from audit.checks where name = 'similar_means'") == [
        ("ours.json", "at most 0.05")
    ]


def test_a_check_of_the_results_waits_for_them_and_shows_no_estimate(tmp_path):
    meta = {"where": "indicator = 'fgt0' and level = 'state'"}
    check = own("low", table="results.estimates", column="estimate", max_value=0.45, meta=meta)
    audit = audited(tmp_path, through="audit_results", audit=suite(tmp_path, check))
    assert audit.rows("select stage, model, found from audit.checks where name = 'low'") == [
        (
            "audit_results",
            model,
            "1 unexpected rows in results.estimates: state/north/fgt0/national",
        )
        for model in ("direct", "main")
    ]


def test_a_waiver_covers_only_its_subject_and_is_recorded(tmp_path):
    survey, census = country()
    survey[["age", "rooms"]] += [20, 2]
    survey.loc[0, "weight"] = 0
    waivers = {"comparable_means:age": "The census is old.", "positive_values": "A test interview."}
    audit = audited(tmp_path, (survey, census), audit={"waivers": waivers})
    assert audit.blocked == {"comparable_means"}
    assert "of rooms" in audit.error
    assert "of age" not in audit.error
    assert audit.rows("select name, waiver from audit.checks where waiver is not null") == [
        ("comparable_means", "The census is old."),
        ("positive_values", "A test interview."),
    ]
    assert audit.rows("select row, reason from audit.excluded_rows") == [(1, "unusable weight")]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (own("a", "expect_column_values_to_be_betwen", column="age"), f"mean '{BETWEEN}'"),
        (own("a", column="age", min_vale=1), "min_vale"),
        (own("a", column="age", min_value=1, severity="warn"), "severity"),
        (own("a", column="age", min_value={"$PARAMETER": "x"}), "no parameter 'x'"),
        (own("a", column="age", min_value=1, meta={"remdy": "."}), "mean 'remedy'"),
        ({"meta": {"name": "similar_mean"}, "kwargs": {"max_value": 0}}, "mean 'similar_means'"),
        ({"meta": {"name": "similar_means"}, "kwargs": {"max_value": 0.2}}, "looser"),
        ({"meta": {"name": "similar_means"}, "kwargs": {"max_value": None}}, "looser"),
        ({"meta": {"name": "unique_ids"}, "severity": "warning"}, "looser"),
        ({"meta": {"name": "unique_ids"}, "kwargs": {"mostly": 0.5}}, "is taken"),
        ({"meta": {"name": "unique_ids", "where": "false"}}, "is taken"),
    ],
)
def test_a_faulty_suite_is_an_error(tmp_path, entry, message):
    with pytest.raises(SettingsError, match=message) as raised:
        great_expectations.require_valid(load_checks(AuditSettings(**suite(tmp_path, entry)))[-1])
    assert "ours.json" in str(raised.value)


@pytest.mark.parametrize(
    ("name", "message"), [("unique_id", "mean 'unique_ids'"), ("ids_link", "cannot be waived")]
)
def test_a_faulty_waiver_is_an_error(name, message):
    with pytest.raises(SettingsError, match=message):
        load_checks(AuditSettings(waivers={name: "Because."}))


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0, 0.1, 0.1000001, -1, float("inf"), None]), min_size=1))
def test_judging_distinct_values_equals_judging_every_row(values):
    check = next(c for c in load_checks(AuditSettings()) if c.name == "similar_means")
    frame = pd.DataFrame({"gap": values}, dtype=float)
    expected = tuple(row for row, value in enumerate(values) if value is not None and value > 0.1)
    for each in (check, check.model_copy(update={"is_shipped": False})):
        assert great_expectations.judge(each, frame) == great_expectations.Validation(
            not expected, expected
        )


def test_a_blocked_run_keeps_its_checks_and_publishes_nothing(tmp_path):
    survey, census = country()
    survey["age"] *= 12
    with pytest.raises(AuditError, match=r"(?s)2 problems.*Expected at most 0\.5.*\[columns\]"):
        sae.run(write_pipeline(tmp_path, (survey, census)), threads=1)
    (folder,) = (tmp_path / "out" / "runs").iterdir()
    assert not Run(folder).table("audit.checks")["passed"].all()
    assert not (tmp_path / "out" / "latest").exists()


def test_the_reference_page_lists_every_check_with_its_severity():
    folder = Path(__file__).parents[2] / "docs/reference"
    page = "".join((folder / f"{n}.md").read_text(encoding="utf-8") for n in ("audit", "mistakes"))
    listed = dict(re.findall(r"^\| `(\w+)` \| (stops|blocks|withholds|warns) \|", page, re.M))

    def effect(check):
        if check.meta.withholds or check.severity == "warning":
            return "withholds" if check.meta.withholds else "warns"
        return "blocks" if check.meta.waivable else "stops"

    assert listed == {check.name: effect(check) for check in load_checks(AuditSettings())}
