import pytest

from pymc_hybrid.workers import progress


@pytest.mark.parametrize(
    ("enabled", "quiet_seconds", "terminal", "shown"),
    [(True, 0, "1", True), (False, 0, "1", False), (True, 3600, "1", False), (True, 0, "0", False)],
)
def test_the_bar_shows_only_for_long_work_in_a_terminal(
    monkeypatch, capsys, enabled, quiet_seconds, terminal, shown
):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0)
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.setenv(name, terminal) if terminal == "1" else monkeypatch.delenv(name, False)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bar(enabled) as bar:
        bar.describe("[/bold]")
        bar.advance(1000)
        bar.advance(234)
        bar.report(-12.3456, 0.02)
    out, err = capsys.readouterr()
    assert not out
    texts = ("[/bold]", "1,234 evaluations", "-12.346 ± 0.020")
    assert all(text in err for text in texts) if shown else not err
