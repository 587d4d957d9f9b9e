"""From a URL and a synthetic payload to kW, or to words that hold no secret."""

import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from valleyfill.cli.serve import serve
from valleyfill.errors import InputError
from valleyfill.inputs import parse_meter, parse_network
from valleyfill.online.meters.access import MeterFault
from valleyfill.online.meters.payload import reading_kw

URL = "mqtt://user:s3cret@127.0.0.1:1/power"
SITE = "[circuits.main]\nkw = 10\n"


def read(payload, fields="", unit="kW"):
    return reading_kw(payload, parse_meter(URL + fields, unit, "url", "unit"), 240)


@pytest.mark.parametrize(
    ("payload", "fields", "unit", "kw"),
    [
        (b"4200\r\n", "", "W", [4.2]),
        (b"\xef\xbb\xbf-1,5", "", "kW", [-1.5]),
        (b'"4.2e3 W"', "", "W", [4.2]),
        (b'{"grid": {"power": "2,5"}}', "#grid.power", "kW", [2.5]),
        (b'{"a": {"x": 1}, "a.b": {"1.7.0": 2}}', "#a.b.1.7.0", "kW", [2]),
        (b'{"a.b": 1, "a": {"b": {"c": 2}}}', "#a.b.c", "kW", [2]),
        (b'{"P in": 1, "P, 2": 2, "P": 3}', "#P in, P%2C%202,P", "kW", [1, 2, 3]),
        (b'{"m": [{"i": 10}, {"i": -5}, [0]]}', "#m.0.i,m[1].i,m[2][0]", "A", [2.4, -1.2, 0]),
        (b"[1, 2, 3]", "#0,1,2", "kW", [1, 2, 3]),
    ],
)
def test_a_reading(payload, fields, unit, kw):
    assert read(payload, fields, unit) == pytest.approx(kw)


def test_what_is_no_reading():
    words = b"unavailable null NaN -Infinity true 1e999 4294967295 1_0 1,234.5 \xff\xfe 5W {} []"
    for payload in [*words.split(), b"", b"9" * 5000, b"[" * 100_000, b"1" + b" " * 1_000_000]:
        for whole, fields in (payload, ""), (payload, "#p"), (b'{"p": %s}' % payload, "#p"):
            with pytest.raises(MeterFault):
                read(whole, fields)
    with pytest.raises(MeterFault, match=r'without the field "p\.2"'):
        read(b'{"p": [1, 2]}', "#p.0,p.1,p.2")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (f"--meter {URL}", "--meter needs --meter-unit"),
        ("--meter-unit W", "goes with --meter"),
        (f"--meter {URL} --meter-unit MW", "must be W, kW or A"),
        (f"--meter {URL}#p --meter-unit A", "needs three fields"),
        (f"--meter {URL}#a,b --meter-unit W", "one field, or three"),
        (f"--meter {URL}/# --meter-unit W", "wildcards"),
        (f"--meter {URL}/+/p --meter-unit W", "wildcards"),
        ("--meter mqtt://u:s3cret@127.0.0.1 --meter-unit W", "needs a topic"),
        ("--meter u:s3cret@127.0.0.1/p --meter-unit W", "must begin with"),
        ("--meter mqtt://u:s3cret#@127.0.0.1/p --meter-unit W", "percent-encode"),
        ("--meter mqtt://localhost:1/s3cret@127.0.0.1/p --meter-unit W", "percent-encode"),
        (f"--meter {URL} --meter-unit W --once", "not --once"),
        (f"--meter {URL} --meter-unit W --meter-ca base.csv", "no certificate"),
        (f"--meter {URL} --meter-unit W --network root.toml", "two meters"),
        ("--base base.csv --failsafe-kw 3", "--failsafe-kw is for a stale meter"),
        ("--network inner.toml", "or a meter at the root"),
    ],
)
def test_flags_that_do_not_go_together(flags, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meter = f'meter = "{URL}"\nmeter_unit = "W"\n'
    Path("base.csv").write_text("time,kw\n00:00,1\n12:00,1\n")
    Path("root.toml").write_text(SITE + meter)
    Path("inner.toml").write_text(f'{SITE}[circuits.garage]\nparent = "main"\n{meter}')
    error = CliRunner().invoke(serve, flags.split()).exception
    assert isinstance(error, InputError)
    assert words in str(error) and "s3cret" not in str(error)


@pytest.mark.parametrize(
    "literal",
    [
        f'"{URL}#p" # Was {URL}',
        f"'{URL}#p'",
        f'"""\n{URL}#p"""',
        "'''http://127.0.0.1/?key=s3cret#p'''",
        r'"mqtt:\u002f/u:\"s3cret@127.0.0.1/t#p"',
    ],
)
def test_the_text_to_store_has_no_secret(literal):
    text = f"{SITE}meter = {literal}\nmeter_unit = 'W' # It's \"W\".\n# end\n"
    file = parse_network(text, Path("n.toml"))
    assert "s3cret" in file.meters[""].url.geturl()
    assert "s3cret" not in file.text + repr(file)
    assert file.text.endswith("'W' # It's \"W\".\n# end\n")
    assert tomllib.loads(file.text)["circuits"]["main"]["meter"].endswith("#p")
    assert parse_network(file.text, Path("n.toml")).meters[""].is_withheld


def test_a_key_is_named_in_its_error():
    with pytest.raises(InputError, match=r"circuits\.main\.meter needs circuits\.main\.meter_unit"):
        parse_network(f'{SITE}meter = "{URL}"\n', Path("n.toml"))
