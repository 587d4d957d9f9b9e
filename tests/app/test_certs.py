import sys
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store
from hypothesis import given
from hypothesis import strategies as st

from tests import processes
from valleyfill import certs as authority
from valleyfill.certs import Authority, check_dates, check_server
from valleyfill.cli import valleyfill
from valleyfill.errors import InputError, RunError
from valleyfill_server.rpc.rights import Rights


def certs(*words):
    return CliRunner().invoke(valleyfill, ["certs", *map(str, words)], catch_exceptions=False)


def read(path):
    return x509.load_pem_x509_certificate(path.read_bytes())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.pem")}


def verifying(folder):
    """A stricter verifier than gRPC's, which follows the web's rules."""
    return PolicyBuilder().store(Store([read(folder / "ca.pem")]))


@pytest.fixture
def pki(tmp_path):
    assert certs("init", tmp_path / "pki", "--host", "t7.example", "--host", "::1").exit_code == 0
    return tmp_path / "pki"


def test_the_server_is_certified_for_its_hosts(pki):
    verifier = verifying(pki / "server").build_server_verifier(x509.DNSName("t7.example"))
    leaf, _ = verifier.verify(read(pki / "server/cert.pem"), [])
    names = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert [str(name.value) for name in names] == ["t7.example", "::1"]


def test_a_client_is_certified_for_its_rights_and_days(pki):
    certs("issue", pki, "depot", "--ev", "van 1", "--ev", "bus-*", "--days", 10)
    certificate = read(pki / "depot/cert.pem")
    client = verifying(pki / "depot").build_client_verifier().verify(certificate, [])
    rights = Rights.from_uris(name.value for name in client.subjects)
    assert rights == Rights(frozenset({"van 1"}), ("bus-",), operator=False)
    left = certificate.not_valid_after_utc - datetime.now(UTC)
    assert timedelta(9) < left <= timedelta(10)


@given(st.frozensets(st.text()), st.lists(st.text()), st.booleans())
def test_any_rights_survive_their_uris(ev_ids, prefixes, operator):
    rights = Rights(ev_ids, tuple(prefixes), operator)
    assert Rights.from_uris(rights.uris()) == rights
    assert all(uri.isascii() for uri in rights.uris())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no file modes")
def test_only_the_owner_can_read_a_key(pki):
    assert [path.stat().st_mode & 0o777 for path in pki.rglob("*key.pem")] == [0o600] * 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["init"], "ca.pem already exists"),
        (["issue", "operator", "--operator"], "operator already exists"),
        (["issue", "../out", "--operator"], "must be 1 to 64 letters"),
        (["issue", "g"], "give --ev or --operator"),
        (["issue", "g", "--ev", "a", "--host", "t7.example"], "give --ev or --operator"),
        (["issue", "g", "--host", "t7.example:50051"], "without a port"),
        (["issue", "g", "--ev", ""], "1 to 128 bytes"),
        (["issue", "g", *(f"--ev={number}" for number in range(2000))], "use a prefix"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(pki, words, cause):
    before = contents(pki.parent)
    with pytest.raises(InputError, match=cause):
        certs(words[0], pki, *words[1:])
    assert contents(pki.parent) == before


def test_issuing_needs_a_sound_authority(pki):
    with pytest.raises(InputError, match="certs init"):
        Authority.open(pki / "server")
    (pki / "ca-key.pem").write_bytes((pki / "server/key.pem").read_bytes())
    with pytest.raises(InputError, match="not a pair"):
        Authority.open(pki)
    (pki / "ca-key.pem").write_text("lost")
    with pytest.raises(InputError, match="damaged"):
        Authority.open(pki)


def test_a_server_checks_its_own_certificate(pki, caplog):
    check_server(pki / "server")
    assert not caplog.messages
    certs("issue", pki, "brief", "--host", "t7.example", "--days", 29)
    check_server(pki / "brief")
    assert "renew it" in caplog.text
    with pytest.raises(InputError, match="a client's certificate"):
        check_server(pki / "operator")


def spoiled(folder, monkeypatch, name, when):
    """A server's folder in which one file is out of date."""

    def make(maker, sound):
        with monkeypatch.context() as patch:
            if not sound and when == "early":
                patch.setattr(authority, "_BACKDATED", timedelta(-1))
            patch.setattr(authority, "AUTHORITY_DAYS", -0.5 if not sound and when == "late" else 9)
            return maker(authority.AUTHORITY_DAYS)

    issuer = make(lambda _: Authority.create(folder), name != "ca.pem")
    return make(lambda days: issuer.issue_server("s", ["localhost"], days), name != "cert.pem")


@pytest.mark.parametrize("name", ["cert.pem", "ca.pem"])
@pytest.mark.parametrize(
    ("when", "cause"), [("late", "expired at"), ("early", "is not valid until")]
)
@pytest.mark.parametrize("command", ["serve", "status", "fleet", "loadtest"])
def test_a_command_ends_on_a_certificate_that_is_out_of_date(
    tmp_path, monkeypatch, command, name, when, cause
):
    words = [command, "--tls", str(spoiled(tmp_path, monkeypatch, name, when))]
    if command != "serve":
        words += ["--server", processes.free_address()]
    with pytest.raises(RunError, match=f"{name} {cause} .* this clock"):
        CliRunner().invoke(valleyfill, words, catch_exceptions=False)


def test_the_bridge_warns_of_it_and_serves_its_chargers(tmp_path, monkeypatch):
    flags = (
        "--tls",
        spoiled(tmp_path, monkeypatch, "cert.pem", "early"),
        "--listen",
        "127.0.0.1:0",
    )
    with processes.started("ocpp", *flags, "--server", processes.free_address()) as bridge:
        processes.wait_for(bridge, "warning: .*cert.pem is not valid until")
        processes.wait_for(bridge, "listening")


def test_an_expired_authority_issues_nothing_but_may_stand_beside_a_new_one(
    pki, tmp_path, monkeypatch
):
    old = spoiled(tmp_path / "old", monkeypatch, "ca.pem", "late")
    with pytest.raises(RunError, match=r"ca\.pem expired"):
        certs("issue", old.parent, "g", "--operator")
    (pki / "server/ca.pem").write_text((old / "ca.pem").read_text() + (pki / "ca.pem").read_text())
    check_dates(pki / "server")
