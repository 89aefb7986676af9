"""Passwords in a database's address: found whatever their characters, and never shown."""

from urllib.parse import quote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from sae import environment
from sae.addresses import login, without_secrets
from sae.errors import SettingsError
from sae.pipeline.settings.loading import load_settings
from sae.toml_files import Secret
from tests.pipeline.harmonised import write_files

SIGNS = st.sampled_from([*" \t\n@:/?#%&='\"\\[]{}$+;,é4", "%41", "://", "a=b"])
# Any piece of one that gets out has a Z in it.
PASSWORDS = st.lists(SIGNS, max_size=6).map(lambda signs: "Z".join(["", *signs, ""]))
FORMS = (
    "postgresql://me:{}@db:5/map",
    "postgres://me:{}@db:5/map?sslmode=require",
    "postgresql://db:5/map?user=me&password={}",
    "postgresql://me@db:5/map?password={}&sslmode=require",
    "host=db port=5 password={} user=me dbname=map",
    "host=db port=5 user=me dbname=map password = '{}'",
)
PLACE = {"host": "db", "port": "5", "user": "me", "dbname": "map"}


@pytest.fixture(autouse=True)
def _own_secrets(monkeypatch):
    monkeypatch.setattr(environment, "_secrets", set())


@settings(max_examples=200)
@given(PASSWORDS)
def test_a_password_as_it_is_typed_is_found_and_hidden(password):
    for form in FORMS:
        found = login(form.format(password))
        assert password in found.passwords
        assert "Z" not in found.address
        assert conninfo_to_dict(found.address).items() >= PLACE.items()
        assert without_secrets(form.format(password)) == form.replace("'", "").format("***")


@given(
    st.text(st.characters(codec="utf-8", min_codepoint=1), min_size=1)
    | st.just("a host=b@c?port=1")
)
def test_any_text_in_a_variable_or_escaped_as_the_driver_wants(password):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MAP_PW", password)
        for form in FORMS:
            found = login(form.format("${MAP_PW}"))
            assert password in found.passwords
            assert conninfo_to_dict(found.address).items() >= PLACE.items()
        for address in (
            FORMS[0].format(quote(password, "")),
            make_conninfo(password=password, **PLACE),
        ):
            patch.setenv("MAP_ADDRESS", address)
            assert login("${MAP_ADDRESS}").passwords[0] == password


@given(PASSWORDS)
def test_a_mistaken_address_shows_no_password_either(password):
    for form in (
        "me:{}@db/map",
        "postgresql+psycopg://me:{}@db/map",
        "jdbc:postgresql://db:5/map?Password={}",
        "host=db pasword={} user=me",
        "host=db sslpassword={}",
        "Host=db;Password={};Database=map",
        "host=db;password={}",
        "host=db,password={}",
        "${{MAP_ADDRESS:-postgresql://me:{}@db/map}}",
        "postgresql://me:${{MAP_PW:-{}}}@db/map",
    ):
        assert "Z" not in without_secrets(form.format(password))


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://me@db:5/map?application_name=a@b&options=-csearch_path%3Dx",
        "postgresql://db:5,[::1]:6/map?user=me@cloud",
        "postgresql:///map?host=/run/postgresql",
        "postgresql://${USER:-me}@${HOST}:${PORT:-5}/map",
        "service=map options='-c search_path=x'",
        "${MAP_ADDRESS}",
    ],
)
def test_an_address_without_a_password_stays_as_it_is(address):
    assert without_secrets(address) == address
    assert "$" in address or login(address) == (address, [])


def test_a_fault_in_the_pipeline_file_shows_no_password(tmp_path):
    address = "postgresql://me:Zq Zq@db/map"
    for delivery in (address, {"sqlite": address}, {"postgres": [address]}):
        with pytest.raises(SettingsError, match="delivery") as failure:
            load_settings(write_files(tmp_path, delivery=delivery))
        assert "Zq" not in str(failure.value)
    for address in ("postgresql://me:a${Zq}b@db/map", "postgresql://me:Zq/map", "password=Zq\0"):
        with pytest.raises(SettingsError) as failure:
            Secret(address).login()
        assert "Zq" not in str(failure.value)
