import csv
import io

from support.processes import cli

POINT = {"k2": 2, "biot": 0.5}


def test_every_route_gives_the_same_indices(http, store, stored, tmp_path):
    found, url = stored("fin").sensitivity(POINT, inputs=["z[1]", "z[0]+z[2]"]), "/v1/models/fin/sensitivity"
    query = {**POINT, "inputs": "z[1],z[0]+z[2]"}
    posted = http.post(url, json={"parameters": POINT, "inputs": ["z[1]", "z[0]+z[2]"]}).json()
    assert posted == http.get(url, params=query).json()
    assert list(posted["indices"]) == ["z[1]", "z[0]+z[2]"]
    assert posted["indices"]["z[1]"]["total"]["estimate"] in found.indices["z[1]"].total.interval

    rows = list(csv.DictReader(io.StringIO(http.get(url, params=query | {"format": "csv"}).text)))
    assert [(row["input"], row["index"]) for row in rows[:2]] == [("z[1]", "first"), ("z[1]", "total")]
    assert float(rows[1]["estimate"]) == posted["indices"]["z[1]"]["total"]["estimate"]

    flags = ["--inputs", "z[1]", "--inputs", "z[0]+z[2]", "--store", store, "--out", tmp_path / "indices.csv"]
    lines = cli("sensitivity", "fin", "k2=2", "biot=0.5", *flags).stdout.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["input", "z[0]+z[2]", "z[1]"]
    assert len((tmp_path / "indices.csv").read_text().splitlines()) == 5
