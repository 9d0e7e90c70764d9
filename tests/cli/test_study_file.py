import pytest

from jaxsimopt.cli.study_file import read_study

TEXT = """budget = 1e5
macroreps = 4
problems = ["flowline", {name = "bus_scheduling", horizon = [50, 100]}]

[[solvers]]
name = "RSPLINE.as_published"
label = "R-SPLINE, é"
sample_sizes = 7
"""


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("1e5", '"100000"').encode(),
        TEXT.upper().replace("É", "é").encode(),
    ],
    ids=["plain", "BOM", "UTF-16", "UTF-16-BE", "CRLF", "CR", "quoted", "upper case"],
)
def test_a_file_as_people_save_it(tmp_path, content):
    (tmp_path / "mine.toml").write_bytes(content)
    study = read_study(tmp_path / "mine.toml")
    assert (study["budget"], study["macroreps"], study["out"]) == (
        100_000,
        4,
        tmp_path / "results/mine",
    )
    assert {name: p.space.dimension for name, p in study["problems"].items()} == {
        "flowline": 4,
        "bus_scheduling(horizon=50)": 9,
        "bus_scheduling(horizon=100)": 19,
    }
    assert study["solvers"]["R-SPLINE, é"].sample_sizes.size == 7


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("macroreps", "macrorep"), "Did you mean 'macroreps'"),
        (TEXT.replace("flowline", "flowlane"), "Did you mean 'flowline'"),
        (TEXT.replace("horizon", "horizen"), "Did you mean 'horizon'"),
        (TEXT.replace("sample_sizes", "samplesize"), "Did you mean 'sample_sizes'"),
        (TEXT.replace("1e5", '"1.000"'), "must be a number"),
        (TEXT.replace("1e5", "100,000"), "not valid TOML.*line 1"),
        ("Budget = 1\n" + TEXT, "twice"),
        (TEXT.replace("budget = 1e5", ""), "`budget` is missing"),
        (TEXT.encode("cp1252"), "line 7 is not UTF-8"),
        (TEXT + "#" * 2**20, "limit"),
    ],
    ids=range(10),
)
def test_a_mistake_is_named(tmp_path, content, message):
    (tmp_path / "mine.toml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    with pytest.raises(ValueError, match=message):
        read_study(tmp_path / "mine.toml")
