"""`latest` leads to the published run on every system, and is found again when it is lost."""

import shutil
import stat
import sys
from contextlib import suppress

import pytest

from sae import open_run, platforms
from sae.cli.inspecting import verify
from sae.errors import AuditError, OutputError
from sae.pipeline.runs.manifest import content_of, files_under
from sae.pipeline.runs.output import Output, prune
from sae.pipeline.settings.publishing import RetentionSettings
from tests.unit.output_folder import add_run
from tests.windows import DRIVES, Windows

needs_links = pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")


def refuse_links(*arguments, **options):
    raise OSError("Operation not supported")


@pytest.fixture(params=[*DRIVES, *["posix", "no links"] * (sys.platform != "win32")])
def output(request, tmp_path, monkeypatch):
    if request.param in DRIVES:
        Windows(monkeypatch, tmp_path, request.param)
    elif request.param == "no links":
        monkeypatch.setattr("os.symlink", refuse_links)
    return Output(tmp_path / "out")


def assert_leads_to(output, run_id):
    latest = output.path / "latest"
    assert output.latest_id() == open_run(latest).id == run_id
    assert open_run(latest).path == output.folder(run_id)
    for name in ("release/estimates.csv", "report.html"):
        assert (latest / name).read_text() == run_id
    assert {path.name.lower() for path in output.path.iterdir()} == {"latest", "runs"}


def test_the_published_run_is_known_after_its_folder_is_removed(output):
    assert output.last_published() is None
    run_id = add_run(output)
    assert output.last_published() == (run_id, output.folder(run_id))
    platforms.remove(output.folder(run_id))
    add_run(output, "failed")
    found, folder = output.last_published()
    assert found == run_id
    if not platforms.is_link(output.path / "latest"):
        assert (folder / "release/estimates.csv").read_text() == run_id


def test_a_run_that_has_lost_its_link_and_its_manifest_is_still_the_published_one(tmp_path):
    output = Output(tmp_path)
    _, newest, failed = add_run(output), add_run(output), add_run(output, "failed")
    platforms.remove(tmp_path / "latest")
    for run_id in (newest, failed):
        (output.folder(run_id) / "manifest.json").unlink()
    assert output.latest_id() == newest


def test_latest_works_again_and_again(output):
    for _ in range(3):
        run_id = add_run(output)
        prune(output, "map", RetentionSettings(runs=1))
        assert_leads_to(output, run_id)
        assert output.run_ids() == [run_id]
        verify(output.path / "latest")
        for folder in (output.path / "latest", output.folder(run_id)):
            (folder / "release/Thumbs.db").write_text("of an analyst's desktop")
            (folder / "report.html").chmod(stat.S_IREAD)


@pytest.mark.parametrize("n_renames", range(5))
def test_a_kill_at_any_rename_leaves_one_published_run(output, monkeypatch, n_renames):
    old, rename, done = add_run(output), platforms.rename, []

    def dying(source, target):
        if "latest" in source.name + target.name or target.name == "manifest.json":
            done.append(source)
        if len(done) > n_renames + 1:  # the first made the run's folder
            raise SystemExit
        rename(source, target)

    with monkeypatch.context() as patch:
        for module in (platforms, sys.modules["sae.pipeline.runs.manifest"]):
            patch.setattr(module, "rename", dying)
        with suppress(SystemExit):
            add_run(output)
    believed = output.latest_id()
    output.tidy()
    assert_leads_to(output, believed)
    published = [each.run_id for each in output.manifests() if each.status == "published"]
    assert published == list(dict.fromkeys([believed, old]))


def test_a_file_that_is_open_in_the_folder_of_copies_stops_nothing_for_long(tmp_path, monkeypatch):
    Windows(monkeypatch, tmp_path, "share")
    output = Output(tmp_path / "out")
    old = add_run(output)
    with (output.path / "latest/report.html").open(), pytest.raises(OutputError, match="close it"):
        add_run(output)
    output.tidy()
    assert_leads_to(output, old)
    assert_leads_to(output, add_run(output))


def test_an_open_warehouse_stops_neither_a_run_nor_retention(output):
    old = add_run(output)
    with (output.folder(old) / "warehouse.duckdb").open():
        new = add_run(output)
        prune(output, "map", RetentionSettings(runs=1))
    assert_leads_to(output, new)


def test_copies_are_verified_and_an_analysts_work_among_them_is_kept(tmp_path, monkeypatch, caplog):
    Windows(monkeypatch, tmp_path, "share")
    output = Output(tmp_path / "out")
    add_run(output)
    assert not (output.path / "latest/warehouse.duckdb").exists()
    (output.path / "latest/release/estimates.csv").write_text("edited")
    with pytest.raises(AuditError, match=r"latest, release/estimates\.csv has changed"):
        verify(output.path / "latest")
    add_run(output)
    assert (output.path / "former-latest-1/release/estimates.csv").read_text() == "edited"
    assert "former-latest-1" in caplog.text


def dropped(latest, run):
    pass


def as_a_folder(latest, run):
    shutil.copytree(run, latest)


def as_an_empty_folder(latest, run):
    latest.mkdir()


def as_text(latest, run):
    latest.write_text(f"runs/{run.name}")


def as_the_first_release_wrote_it(latest, run):
    latest.with_name("LATEST").write_text(f"{run.name}\n")


def as_bytes(latest, run):
    latest.write_bytes(b"IntxLNK\x01\xff\xfe")


@pytest.mark.parametrize(
    "copied",
    [dropped, as_a_folder, as_an_empty_folder, as_text, as_the_first_release_wrote_it, as_bytes],
)
def test_whatever_copying_makes_of_the_link_the_published_run_is_known(output, copied):
    add_run(output)
    good = add_run(output)
    add_run(output, "failed")
    before = {name: content_of(file) for name, file in files_under(output.folder(good)).items()}
    for name in ("latest", "LATEST"):
        platforms.remove(output.path / name)
    copied(output.path / "latest", output.folder(good))
    assert output.latest_id() == open_run(output.path).id == good
    output.tidy()
    assert_leads_to(output, add_run(output))
    assert before == {n: content_of(file) for n, file in files_under(output.folder(good)).items()}


@needs_links
def test_a_link_to_a_run_that_is_gone_counts_as_lost(tmp_path):
    output = Output(tmp_path)
    good = add_run(output)
    shutil.rmtree(output.folder(add_run(output)))
    assert output.latest_id() == good


def test_a_moved_folder_keeps_its_published_run(output):
    good = add_run(output)
    moved = Output(output.path.with_name("moved"))
    platforms.rename(output.path, moved.path)
    assert moved.latest_id() == good
    assert_leads_to(moved, add_run(moved))


@pytest.mark.skipif(sys.platform != "linux", reason="needs names that differ by case")
def test_a_text_file_also_names_the_run_where_links_cannot_be_made(tmp_path, monkeypatch):
    output = Output(tmp_path)
    add_run(output)
    with monkeypatch.context() as patch:
        patch.setattr("os.symlink", refuse_links)
        unlinked = add_run(output)
    assert (tmp_path / "LATEST").read_text() == f"{unlinked}\n"
    assert_leads_to(output, add_run(output))
    assert not (tmp_path / "LATEST").exists()


def test_a_folder_of_somebody_elses_is_left_alone(output):
    (output.path / "latest/mine").mkdir(parents=True)
    with pytest.raises(OutputError, match="must be a link"):
        add_run(output)
    assert (output.path / "latest/mine").exists()
