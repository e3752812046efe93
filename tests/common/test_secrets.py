import pytest
from support import experiment_of, files_with

from barrierbench.bench.records.study import Study
from barrierbench.bench.records.update import Update
from barrierbench.bench.terminal import say
from barrierbench.common.secrets import escaped, excerpt, hide, public, remember_secrets, within


@pytest.mark.parametrize(
    ("uri", "kept"),
    [
        ("s3://key:XYZZY@bucket/x?scheme=http", "s3://bucket/x?scheme=http"),
        ("postgresql://user:XY/ZZY@host/db", "postgresql://user@host/db"),
        ("postgresql://me@corp:XYZZY@host:5432/db", "postgresql://me@corp@host:5432/db"),
        ("mysql+pymysql://me:X@Y?a=Z#ZY@host/db", "mysql+pymysql://me@host/db"),
        ("postgresql://me:12/ZZY@[::1]:5/db", "postgresql://me@[::1]:5/db"),
        ("postgresql://host:5/db?user=a@b&password=X@ZZY", "postgresql://host:5/db?user=a@b"),
        ("postgresql://me:X/Y@ZZY@host/db", "postgresql://me@host/db"),
        ("https://XYZZY@host/path", "https://host/path"),
        ("https://host/x?X-Amz-Signature=XYZZY&a=1", "https://host/x?a=1"),
    ],
)
def test_every_form_of_secret_goes(uri, kept):
    assert public(uri) == public(escaped(uri)) == kept == public(kept)
    assert "ZY" not in hide(f"cannot open '{uri}': denied")


@pytest.mark.parametrize(
    "harmless",
    ["/a:b@c", "sqlite:////a:b@c.db", "postgresql://me@host/db", "s3://b/x@y?endpoint=h:9"],
)
def test_what_has_no_secret_stays(harmless):
    assert public(harmless) == escaped(harmless) == harmless


def test_a_secret_is_hidden_on_its_own_too():
    public("s3://key:a%2Fb-long-one@bucket")
    assert hide("bad key a/b-long-one!") == "bad key ***!"


def test_a_folder_goes_before_the_query():
    assert within("s3://b/x/?scheme=http&e=h:9", "y") == "s3://b/x/y?scheme=http&e=h:9"
    assert within("/what?a=b", "y") == "/what?a=b/y"


def test_a_uri_among_the_parameters_is_used_but_not_saved(tmp_path):
    uri = "postgresql://me:XYZZY@host/db"
    experiment = experiment_of({"name": "tasks:Thermostat-v0", "source": [uri]}, "trpo")
    Study.extended(tmp_path, experiment).save()
    assert files_with("XYZZY", tmp_path) == []
    assert Study.extended(tmp_path, experiment).trials[0].cell.parameters == {"source": uri}


def test_a_uri_that_was_handed_to_a_library_is_hidden_in_its_errors():
    escaped("s3://key:one/that-is-quoted@bucket")
    assert hide("bad key one%2Fthat-is-quoted") == "bad key ***"


def test_a_secret_that_an_excerpt_would_cut_in_two_goes_whole():
    remember_secrets({"storage": ["s3://key:a-key-at-the-cut@bucket"]})
    assert excerpt("bad\n  key a-key-at-the-cut", 16) == "bad key ***"


def test_the_terminal_and_the_journal_filter_what_they_are_given(capsys):
    remember_secrets("s3://key:n0t-to-be-seen@bucket")
    say("denied for n0t-to-be-seen")
    assert capsys.readouterr().out == "denied for ***\n"
    line = Update(None, [], "FAILED", "n0t-to-be-seen", "at http://me:n0r-this@host").for_journal()
    assert (line["cause"], line["details"]) == ("***", "at http://host")


@pytest.mark.parametrize("uri", ["bob:S3cr3t@127.0.0.1:9", "http:/bob:S3@cr3t@127.0.0.1:9"])
def test_the_password_of_a_mistyped_uri_is_hidden(uri):
    shown = hide(f"cannot use MLflow at {uri}: Invalid URL '{uri}'")
    assert "cr3t" not in shown
    assert "@127.0.0.1:9" in shown
