"""A stage sees only the settings that it declares, and its key covers all of them."""

import json

import pytest

from sae.estimation.execution import Execution
from sae.pipeline.job import Job, UndeclaredSettingError, stage
from sae.pipeline.runs.keys import HashedInputs, Keys
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.settings.schema import Settings
from sae.pipeline.stages import STAGES
from tests.pipeline.finished import edit
from tests.pipeline.tiny import write_pipeline


@pytest.fixture
def pipeline(tmp_path):
    return write_pipeline(tmp_path)


def seen_by(pipeline, *declared):
    """Return the settings that a stage with this declaration is handed."""
    seen, folder = [], pipeline.parent
    job = Job(load_settings(pipeline), pipeline, folder, folder, None, Execution(1))
    stage("toy", settings=declared)(lambda job: seen.append(job.settings))(job)
    return seen[0]


def key_of(pipeline, *declared):
    settings = load_settings(pipeline)
    toy = stage("toy", settings=declared)(lambda job: None)
    (key,) = Keys(settings, HashedInputs(settings)).expected([toy])
    return key


def test_a_stage_gets_the_tables_keys_and_properties_that_it_declares(pipeline):
    settings = seen_by(pipeline, "seed", "indicators.by", "text_columns", "direct.path")
    assert (settings.seed, settings.indicators.by, settings.text_columns) == (0, (), ("school",))
    assert settings.direct is None
    assert json.loads(settings.model_dump_json()) == {"seed": 0}


@pytest.mark.parametrize(
    ("read", "named"),
    [
        (lambda settings: settings.models, "models"),
        (lambda settings: getattr(settings, "models", None), "models"),
        (lambda settings: settings.unit_models, "unit_models"),
        (lambda settings: settings.covariates, "covariates"),  # behind `text_columns`
        (lambda settings: settings.indicators.lines, "indicators.lines"),
        (lambda settings: settings.model_dump(), "model_dump"),
    ],
)
def test_reading_anything_else_is_an_error(pipeline, read, named):
    with pytest.raises(UndeclaredSettingError, match=f"stage toy reads `{named}`"):
        read(seen_by(pipeline, "text_columns", "indicators.by"))


def test_a_method_cannot_be_declared(pipeline):
    with pytest.raises(TypeError, match="declares the method `model_dump`"):
        seen_by(pipeline, "model_dump")


def test_a_property_counts_by_its_value(pipeline):
    before = key_of(pipeline, "text_columns")
    edit(pipeline, models={"main": {"replicates": 5}})
    assert key_of(pipeline, "text_columns") == before
    edit(pipeline, models={"main": {"split": "sex"}})
    assert key_of(pipeline, "text_columns") != before


def test_the_files_that_a_declared_setting_names_count_by_their_content(pipeline):
    census, survey = key_of(pipeline, "census.path"), key_of(pipeline, "survey")
    pipeline.with_name("census.csv").write_text("changed")
    assert key_of(pipeline, "census.path") != census
    assert key_of(pipeline, "survey") == survey


def test_every_table_that_can_change_a_result_is_declared_by_some_stage():
    declared = {name for each in STAGES.values() for name in each.settings}
    assert Settings.model_fields.keys() - declared == {"sql", "retention", "delivery"}
