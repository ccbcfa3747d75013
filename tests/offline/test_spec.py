import pytest

from rbcv import SpecError
from rbcv_offline.spec.reading import load_spec
from support.specs import DATA

CALL = (DATA / "call.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]", "[paramters]", "paramters: unknown key 'paramters'; did you mean 'parameters'"),
        ("scale =", "scal =", "parameters.vol.scal: .*did you mean 'scale'"),
        ('"log"', '"logg"', "parameters.vol.scale: .*did you mean 'log'"),
        ('"normal"', '"nromal"', "random.w.law: .*did you mean 'normal'"),
        ("std = 1", "sigma = 1", "random.w.sigma: unknown normal argument"),
        ("std = 1", "std = -1", "random.w: .*std >= 0"),
        ("min = -1, ", "", "random.z.min: is required"),
        ("max = 1, size", "max = [1, 2], size", "random.z.max: has 2 entries"),
        ('"formula"', '"formla"', "model.kind: .*did you mean 'formula'"),
        ('kind = "formula"', "", "model.kind: is required"),
        ("min = 80", "min = 130", "parameters.strike.max: must be above min"),
        ("min = 80", "min = nan", "parameters.strike.min: .*finite"),
        ("min = 80", 'min = "80"', "parameters.strike.min: .*number"),
        ("min = 80", "default = 7, min = 80", "parameters.strike.default: .*from 80 to 120"),
        ("min = 0.1", "min = 0", "parameters.vol.min: .*log scale"),
        ("strike = {", "not = {", "parameters.not: .*reserved"),
        ("w = {", "vol = {", "random.vol: is also the name of a parameter"),
        ('"call"', '"../call"', "name: use up to 64"),
        ("- strike", "- strke", "model.outputs.price: .*did you mean 'strike'"),
        ('"formula"', "\u201cformula\u201d", "line 13.*typographic"),
        ("[model]", "[bank]\ndirect_samples = 1000\n[model]", "bank.direct_samples: .*power of two"),
    ],
)
def test_errors_name_the_key(build, tmp_path, old, new, message):
    (tmp_path / "spec.toml").write_text(CALL.replace(old, new))
    with pytest.raises(SpecError, match=message):
        build(tmp_path / "spec.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_any_ordinary_encoding_reads_alike(tmp_path, encoding, newline):
    (tmp_path / "spec.toml").write_bytes(CALL.replace("\n", newline).encode(encoding))
    loaded = load_spec(tmp_path / "spec.toml")
    assert loaded.spec == load_spec(DATA / "call.toml").spec
    assert bool(loaded.notes) == (encoding == "cp1252")


def test_a_stray_byte_and_no_break_spaces_spoil_nothing(tmp_path):
    (tmp_path / "spec.toml").write_bytes(CALL.replace(" = ", "\xa0=\xa0").encode() + b"# \xe9\n")
    assert load_spec(tmp_path / "spec.toml").spec == load_spec(DATA / "call.toml").spec


def test_missing_spec_suggests_an_example():
    with pytest.raises(SpecError, match="did you mean 'fin'"):
        load_spec("finn")
