import shutil
from contextlib import closing
from pathlib import Path

from valleyfill.inputs import parse_network
from valleyfill_server.store import Store

SAMPLE = Path(__file__).with_name("store-2.sqlite")


def test_the_network_in_a_store_of_format_2_opens_whole(tmp_path):
    with closing(Store(shutil.copy(SAMPLE, tmp_path), "sample")) as store:
        files = store.load().networks["network.toml"]
    network = parse_network(files.text, Path("network.toml")).network
    assert (network.circuits["garage"].amps, network.wiring) == (32, {"g-*": ("garage", "L2")})
    (garage,) = files.bases["garage.csv"]
    assert (garage.series.values.tolist(), garage.source.name) == ([1, 2], "garage.csv")
    assert [line.series.values.tolist() for line in files.phases] == [[4], [5], [6]]
