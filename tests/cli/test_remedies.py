import re
import shlex
from pathlib import Path

import pytest

import fdalag
from fdalag.remedies import for_r, for_shell

FLAGS = {
    "missing": ["--missing"],
    "select": ["--select"],
    "time": ["--time"],
    "dayfirst": ["--dayfirst", "--no-dayfirst"],
}
RAIN = "date,rain\n" + "".join(f"2001-01-0{n},{n}\n" for n in range(1, 8)) + "2001-01-08,{}\n"


@pytest.mark.parametrize(
    ("python", "shell", "r"),
    [
        ("missing=[-9999].", "--missing -9999.", "missing = -9999."),
        ("missing=[9.5, 'a b']", "--missing 9.5 --missing 'a b'", 'missing = c(9.5, "a b")'),
        ("select={'level': 500},", "--select level=500,", "select = list(level = 500),"),
        ("select={'a b': 'T'}", "--select 'a b=T'", 'select = list("a b" = "T")'),
        ("dayfirst=False", "--no-dayfirst", "dayfirst = FALSE"),
        ("Name it with time=.", "Name it with --time.", "Name it with time = ...."),
        ("time='$(x)'", "--time '$(x)'", 'time = "$(x)"'),
        ("Use fdalag.search(0, 30).", "Use --search NAME:0:30.", "Use lag_search(x, 0, 30)."),
        ("Use fdalag.fit.", "Use fdalag fit.", "Use fdalag()."),
    ],
)
def test_advice_is_respelt(python, shell, r):
    assert for_shell(python, FLAGS) == shell
    assert for_r(python) == r


@pytest.mark.parametrize("text", ["Column 'my time=3' is odd.", "time=2001.csv: It's empty."])
def test_the_users_own_text_stays(text):
    assert for_shell(text, FLAGS) == for_r(text) == text


@pytest.mark.parametrize("mark", ["-9999", "no value"])
def test_the_remedy_can_be_followed_in_python_and_in_the_shell(run, mark):
    Path("rain.csv").write_text(RAIN.format(mark))
    with pytest.warns(fdalag.FdalagWarning) as caught:
        fdalag.curves("rain.csv")
    advice = re.search(r"missing=\[.*\]", str(caught[0].message))[0]
    data = eval(f"fdalag.curves('rain.csv', {advice})")
    assert fdalag.to_frame(data, "rain")["rain"].tolist() == [1, 2, 3, 4, 5, 6, 7]

    advice = re.search(r"(--missing .*)\.$", run("inspect rain.csv").output, re.MULTILINE)[1]
    assert shlex.split(advice) == ["--missing", mark]
    output = run(f"inspect rain.csv {advice}").output
    assert "1 to 7" in output
    assert "--missing" not in output
