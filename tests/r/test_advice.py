FOLLOW = """
library(fdalag)
rain <- data.frame(day = 1:8, rain = c(1:7, -9999))
said <- tryCatch(curves(rain), fdalag_warning = conditionMessage)
advice <- regmatches(said, regexpr("missing = .*[^.]", said))
cat(eval(str2lang(sprintf("to_frame(rain, 'rain', %s)", advice)))$rain)
"""


def test_the_remedy_can_be_followed_in_r(r, tmp_path):
    (tmp_path / "follow.R").write_text(FOLLOW)
    assert r("Rscript", tmp_path / "follow.R").endswith("1 2 3 4 5 6 7")
