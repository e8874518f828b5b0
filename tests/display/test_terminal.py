from types import SimpleNamespace

from distdiff.display import terminal


def test_a_log_estimates_the_time_left_of_slow_jobs_once_it_can(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: now))
    monkeypatch.setattr(terminal.err, "get_time", lambda: now)
    with terminal.progress_bar() as bar:
        for done in range(4):
            now = 512 * done
            bar.show("Training", done, 5)
    assert capsys.readouterr().err.strip().splitlines() == [
        "Training 1/5",
        "Training 2/5, about 1,536 s left",
        "Training 3/5, about 1,024 s left",
    ]
