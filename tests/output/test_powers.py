import pytest

from spectral_instanton._output.figures import label_powers, new_figure


@pytest.mark.parametrize(
    ("limits", "labels"),
    [
        ((1.35, 1.75), "25 30 35 40 45 50 55"),
        ((-1.05, 0.1), "0.1 0.2 0.5 1"),
        ((-2.2, 0.3), "10⁻² 10⁻¹ 10⁰"),
        ((-400.1, -399.2), "10⁻⁴⁰⁰ 2·10⁻⁴⁰⁰ 5·10⁻⁴⁰⁰"),
        ((-620, 1), "10⁻⁶⁰⁰ 10⁻⁵⁰⁰ 10⁻⁴⁰⁰ 10⁻³⁰⁰ 10⁻²⁰⁰ 10⁻¹⁰⁰ 10⁰"),
    ],
)
def test_the_ticks_of_a_log_axis_are_round_numbers(limits, labels):
    axes = new_figure()[1]
    label_powers(axes.yaxis)
    axes.set_ylim(limits)
    assert [label.get_text() for label in axes.get_yticklabels()] == labels.split()
