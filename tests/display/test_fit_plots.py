import io
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fdalag
from fdalag.core.samples import Sparse
from fdalag.dataset.time.clock import Clock
from fdalag.display.plots import time_axes
from fdalag.display.plots.check_plots import correlation_within


def render(figure):
    """Missing letters, bad TeX and a collapsed layout all show only when a figure is drawn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks_of(ax):
    low, high = ax.get_xlim()
    return [t.get_text() for t in ax.get_xticklabels() if low <= t.get_position()[0] <= high]


def test_the_surface_is_the_estimate_and_is_hatched_where_its_band_holds_zero(searched):
    ax = searched.plot("surface", "x1").axes[0]
    mesh, hatched = ax.collections[:2]
    surface, (lower, upper) = searched.coef("x1"), searched.confint("x1").values
    np.testing.assert_allclose(mesh.get_array(), surface.values.T)
    assert mesh.norm(0) == 0.5
    lags, times = np.meshgrid(surface["lag"], surface["time"], indexing="ij")
    points = np.column_stack([lags[1:-1, 1:-1].ravel(), times[1:-1, 1:-1].ravel()])
    rings = [mpl.path.Path(each) for each in hatched.get_paths()[0].to_polygons()]
    inside = sum(ring.contains_points(points) for ring in rings) % 2 == 1
    clearance = np.maximum(lower, -upper)[1:-1, 1:-1].ravel()
    assert inside[clearance < 0].all()
    assert not inside[clearance > 1e-6].any()
    assert 0 < inside.mean() < 1


def test_profile_and_cumulative_effect_draw_the_estimates(searched):
    profile = searched.plot("profile", "x2").axes[0].lines[0]
    np.testing.assert_allclose(profile.get_ydata(), searched.coef("x2").mean("time"))
    ax, sums = searched.plot("cumulative", "x1", level=0.8).axes[0], searched.cumulative("x1", 0.8)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), sums["effect"])
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == (sums["lower"].min(), sums["upper"].max())
    assert "80% band" in legend_of(ax)


def test_whole_lags_are_drawn_as_the_weights_of_effect(storm):
    ax, effect = storm.plot("profile").axes[0], storm.effect("v_anom").squeeze("value")
    hours, heights = ax.lines[0].get_data()
    assert (list(hours), ax.get_xlabel()) == ([0, 6, 12, 18, 24], "Lag (hours)")
    assert ax.get_ylabel().endswith("(K per m s⁻¹)")
    np.testing.assert_allclose(heights, effect["effect"])
    bars = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars.T, [effect["lower"], effect["upper"]])
    assert hours[heights.argmax()] == 24 * storm.effect_lags("v_anom")["peak"]


def test_the_plot_of_windows_shades_the_limits_of_the_summary(searched, one_value):
    for fit, name in ((searched, "x1"), (one_value, "x"), (one_value, "noise")):
        ax = fit.plot("selection", name).axes[0]
        for side, (low, high) in enumerate(fit.window_intervals()[name]):
            (heights, edges, _), (shaded, *_) = (p.get_data() for p in ax.patches[2 * side :][:2])
            assert tuple(ax.lines[2 * side].get_xdata()) == (low, high)
            assert shaded @ np.diff(edges) >= 0.94 * heights @ np.diff(edges)
            assert not shaded[(edges[1:] < low) | (edges[:-1] > high)].any()


def test_curves_are_held_out_predictions_on_real_dates(storm):
    rows = storm.fitted.to_dataframe().dropna()
    own = rows[rows["subject"] == rows["subject"].iloc[0]]
    ax = storm.plot("curves", subjects=own["subject"].iloc[0]).axes[0]
    predicted, observed = ax.lines[:2]
    np.testing.assert_allclose(predicted.get_ydata(), own["cross_validated"])
    np.testing.assert_allclose(observed.get_ydata(), own["observed"])
    np.testing.assert_allclose(observed.get_xdata(), mpl.dates.date2num(own["time"].to_numpy()))


def test_the_correlation_of_residuals_recovers_a_known_decay():
    times = np.arange(30.0)
    covariance = 0.7 ** np.abs(times[:, None] - times)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(30), covariance, 2000)
    apart, found = correlation_within(
        Sparse(np.full(2000, 30), np.tile(times, 2000), values.ravel())
    )
    np.testing.assert_allclose(found, 0.7**apart, atol=0.03)
    assert apart[0] == 1


@pytest.mark.parametrize("name", ["awkward", "one_value"])
def test_overviews_draw_and_leave_matplotlib_as_it_was(name, request):
    before = dict(mpl.rcParams)
    figure = render(request.getfixturevalue(name).plot())
    assert plt.get_fignums() == [figure.number]  # so plt.show() shows it
    assert dict(mpl.rcParams) == before
    titles = " ".join(ax.get_title("left") for ax in figure.axes)
    assert ("<script>$a^$</script>" if name == "awkward" else "noise (adds nothing)") in titles


@pytest.mark.parametrize(
    "kind", ["surface", "profile", "cumulative", "selection", "curves", "residuals"]
)
def test_each_kind_goes_on_the_users_axes(searched, kind):
    figure, ax = plt.subplots()
    assert searched.plot(kind, "x1", ax=ax) is figure
    assert ax.has_data()
    assert plt.get_fignums() == [figure.number]


def test_too_few_subjects_get_a_warning_and_no_bands(four_years):
    with pytest.warns(fdalag.FdalagWarning, match="Only 4 independent"):
        figure = four_years.plot()
    keys = [text for ax in figure.axes if ax.get_legend() for text in legend_of(ax)]
    assert "no band: too few years" in keys
    assert not any("95%" in text for text in keys)


def test_a_model_without_its_data_draws_what_it_can(searched, tmp_path):
    searched.save(tmp_path / "model.nc", keep_data=False)
    loaded = fdalag.load(tmp_path / "model.nc")
    assert sum(bool(ax.get_title("left")) for ax in loaded.plot().axes) == 6
    with pytest.raises(fdalag.FdalagError, match="not saved with the model"):
        loaded.plot("residuals")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "x1"}, "Choose from overview, profile"),
        ({"name": "rain"}, "no predictor 'rain'"),
        ({"kind": "selection", "name": "x2"}, "was fixed"),
        ({"kind": "curves", "subjects": [3, "B58"]}, "no subject 'B58'"),
        ({"kind": "profile", "ax": "left"}, "one matplotlib Axes"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_explained_and_leave_no_figure(searched, arguments, message):
    with pytest.raises(fdalag.FdalagError, match=message):
        searched.plot(**arguments)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("clock", "span", "ticks", "middle"),
    [
        (
            Clock("days", "noleap", period="year-oct"),
            (0, 365),
            "Oct Dec Feb Apr Jun Aug Oct",
            "1 Apr",
        ),
        (
            Clock("days", "standard", period="day"),
            (0, 0.5),
            "00:00 02:00 04:00 06:00 08:00 10:00 12:00",
            "06:00",
        ),
        (Clock("days", "360_day", 360), (0, 1080), "1971 1972 1973 1974", "1972-07-01"),
        (
            Clock("days", "360_day", 57),
            (0, 3),
            "1970-02-28 1970-02-29 1970-02-30 1970-03-01",
            "1970-02-29 12:00",
        ),
    ],
)
def test_time_axes_follow_the_calendar(clock, span, ticks, middle):
    _, ax = plt.subplots()
    ax.set_xlim(time_axes.place(clock, np.array(span)))
    time_axes.mark(clock, ax.xaxis)
    assert ticks_of(ax) == ticks.split()
    assert list(time_axes.round_times(clock, span, 1).values()) == [middle]
